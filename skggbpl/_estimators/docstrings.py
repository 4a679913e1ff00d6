"""The parts of the reference that both estimators share."""

from typing import TypeVar

T = TypeVar("T", bound=type)

_PARAMETERS = """\
    n_components : int, "infer", "auto" or None, default=10
        The rank. It may exceed any dimension of X. "infer" takes it from the data. None
        is the number of features, and so is "auto", unless a start that is passed to `fit` has
        a rank.
    sparsity : float, "auto", "bic", None or a sequence of them, default=0.3
        The largest fraction of entries that may be **nonzero**, in (0, 1]; 1 or None is
        no limit. The budget is ``floor(sparsity * size)``, and at least 1. "auto" picks
        the tightest budget that costs at most `sparsity_tol`. "bic" sets no limit, but keeps
        an entry only if the evidence for it beats a penalty that follows from the noise. Here and
        below, a sequence holds one value a factor, samples first.
    max_nonzeros : int, None or a sequence of them, default=None
        The budget as a count. Where it is given, it replaces `sparsity`; a None leaves
        that factor to `sparsity`.
    sparsity_scope : {"factor", "component", "item"} or a sequence, default="factor"
        What one budget covers: the whole factor; each component (20 words a topic); or
        each sample, feature or index of the mode (3 topics a document).
    sparsity_tol : float, default=0.05
        How far above the error of a fit without them the budgets on "auto" may take the
        error, as a fraction of it. A relative error below 0.001 counts as 0.001. On noisy data,
        such as text, they use less of this, so as to keep nearly all that the model explains.
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float, default="frobenius"
        The beta-divergence, as in scikit-learn, where the names mean 2, 1 and 0: half the squared
        error; the loss for counts; and that for power spectra. All but the first need the metric
        "coordinate". At 0 or below, X must hold no zeros. Within 1e-4 of a name, it is that loss.
    dispersion : float, "auto" or "per-feature", default=0
        Under Kullback-Leibler, for counts that vary more than Poisson's. A number phi gives the
        negative binomial, with variance ``m + phi * m**2``, and "auto" estimates phi.
        "per-feature" weighs each feature by its mean over its variance, and suits sparse counts.
    robust : bool, default=False
        Find spikes, which are cells far above a robust fit, and treat them as missing.
    background : bool or "auto", default="auto"
        If True, the first of the `n_components` stands outside all budgets, which cover the
        others. It takes up a shared baseline, or the counts that sparse components leave.
        "auto" is True only for a `beta_loss` up to 1, with a budget on a factor of features and a
        first component that is not fixed.
    solver : {"iggbpl", "ggbpl", "palm"}, default="iggbpl"
        "iggbpl" takes any metric and has safeguarded inertia; "ggbpl" has no inertia;
        "palm" has none and is Euclidean. With the default `metric`, the first two take
        coordinate steps that are not in the paper which named them. Its method is
        ``metric="row_sum", init="uniform", alpha=1``.
        scikit-learn's "cd" and "mu" mean the default.
    metric : str, metric object or a sequence of them, default="auto"
        The geometry of a step: "euclidean", "row_sum" (the paper's), "coordinate"
        (exact curvature, component by component), or an object such as
        :class:`DiagonalMetric`. "auto" is "euclidean" for PALM, else "coordinate".
    alpha : float, "auto" or a sequence of them, default=0.0
        The ridge weight. A number is not scaled by the size of X. "auto" follows from the spectrum
        of X, and suits codes for a classifier at a high rank; it may empty weak
        components. At 0 or "auto", the fit of ``c * X`` is that of X, rescaled. A ridge on only
        some factors merely shifts scale to the others.
    shrink_to : {"zero", "mean"}, default="zero"
        What the ridge pulls each row of a factor towards. "mean", the factor's mean row, suits
        ratings: a user with few of them is then taken to be like the others. Frobenius only.
    anchored : bool, default=False
        After the fit, make each component the mean of its nearly pure samples. For matrices, such
        as hyperspectral images, in which each component occurs on its own somewhere.
    target_weight : float, default=0.0
        Above 0, `fit` needs y, and the components also serve to predict it. It is the variance of
        y, as that enters the loss, over the variance of X; try 0.3. Codes always come from X
        alone, but the components remember y: fit inside any cross-validation, as a Pipeline does.
        For the Frobenius and Kullback-Leibler losses.
    init : str or None, default="auto"
        The start. "auto" begins from the singular vectors of a matrix, or else at random. It
        reaches the budgets by degrees, and at a low rank also tries the purest samples. From
        20,000 samples on, a subsample may be fitted first. None of this is counted in `max_iter`.
        None is "auto". "uniform" is the paper's, scaled to X if `alpha` is 0. "random",
        "nndsvd", "nndsvda" and "nndsvdar" follow scikit-learn's.
        "custom" insists on a start that is passed to `fit`. These are cut to the budgets at once.
    n_init : int, default=1
        How many starts to try. The lowest ``objective_`` wins. If `fit` is given all the
        components, there is only one.
    max_iter : int, default=500
        The most iterations from one start.
    tol : float, default=1e-4
        Stop when the objective's relative decrease in an iteration, averaged over the
        last six (ten for metrics other than "coordinate"), is at most `tol` and is not
        growing. 0 turns this off. Nonzeros are moved while that gains ``10 * tol``.
        Where annealing or a subsample has brought the start near to convergence,
        the metric "coordinate" stops at ``5 * tol``, averaged over two iterations.
    t_max : float or None, default=None
        The most wall seconds for the whole fit, not counting compilation, the start-up of
        Dask's workers, or the closing encoding. The iteration under way is finished.
        Whatever is left to the data, such as budgets on "auto" or spikes, may be cut short too.
    gamma : float, default=1.01
        A step is ``1 / gamma`` of the longest that its metric allows. Above 1.
    allow_negative : bool, default=False
        Accept negative entries in X, such as noise around a baseline. The factors stay
        nonnegative. Under any other loss they are an error all the same.
    missing_values : NaN or 0, default=NaN
        With 0, zeros are missing as well as NaN, a sparse array's implicit ones included.
        Use it for ratings, with a ridge `alpha`.
    sparse_output : bool, default=False
        Return the codes as a ``csr_array``, or on Dask in such chunks. `transform` then never
        holds all the dense codes. It does not go with `set_output` to a table.
    warm_start : bool, default=False
        Start the next fit from the fitted components. Those that were fixed stay so, unless that
        fit is told which to fix.
    random_state : int, RandomState or None, default=None
        Seeds the starts. The same seed and number of threads give the same fit.
    verbose : int, default=0
        Above 0, show a progress bar with the error and each factor's density. It also
        follows the compiling, the start and the closing encoding."""

_ATTRIBUTES = """\
    component_shares_ : ndarray of shape (n_components,)
        Each component's share of the fit: its inner product with the whole model, over
        the model's squared norm; or under Kullback-Leibler, its share of the model's counts.
        In general, its part of the sum of ``model ** beta_loss``.
        The shares sum to 1; an empty component has 0.
        Unless the start was given, the components are sorted by share, the largest first;
        but a background stays first.
    background_ : bool
        Whether the first component stands outside the budgets.
    dispersion_ : float or ndarray
        phi; or under "per-feature", each feature's variance over its mean, in a sample's shape.
    outliers_ : tuple of ndarray
        Only if `robust`. The indices of the spikes, one array a mode; after `partial_fit`, of
        those in its batch.
    component_stability_ : ndarray of shape (n_components,)
        Only with ``n_init > 1``. Each component's mean cosine with its match in the other
        starts, once what all the components share is taken out: near 1 if it recurs.
        NaN if only one start ran.
    max_nonzeros_ : tuple of int
        The budgets in force, one a factor, each for its scope. A factor with no budget has
        the count of all entries in its scope, and one on "bic" the count that it used.
    alpha_ : tuple of float
        The ridge of each factor.
    prices_ : ndarray of shape (n_factors, n_components)
        Only after "bic". What a nonzero adds to the objective; 0 in the other factors.
    rank_path_ : dict of ndarray
        Only after "infer". For each of "n_components": the "evidence", which is its eigenvalue
        over the largest that noise would give, or for a tensor its gain in the loss over the last
        rank's; how many components are "recurring" in two halves of a tensor, or NaN; the
        "description_length" of a penalised fit, or NaN; and whether it was "chosen".
    sparsity_path_ : dict of ndarray
        Only after "auto". The budgets that were tried, from the free fit to past the choice:
        "density" (a column a factor), "relative_error" (the solver's) and "chosen".
    n_components_ : int
        The rank.
    reconstruction_err_ : float
        ``sqrt(2 * loss)`` over the observed cells and with their weights: by default, the norm of
        the residual. This and the next two are for the codes that `fit_transform` returns;
        after `partial_fit`, for its last batch.
    relative_error_ : float
        ``reconstruction_err_`` over that of a null model. Under the Frobenius loss that model is
        0, which gives the norm of X. Under the others it has the mean of X in every cell.
    objective_ : float
        The loss, plus the ridge, the `prices_` of the nonzeros, and the term for y.
    n_samples_seen_ : int
        By the last `fit`, and by `partial_fit` since.
    n_iter_ : int
        The iterations from the winning start. `partial_fit` leaves this and the next two as
        its first call set them.
    stop_reason_ : {"tol", "max_iter", "t_max", "callback"}
        What ended them.
    history_ : dict of ndarray
        One entry an iteration under "objective", "relative_error", "time" (seconds
        since the fit began, as `t_max` counts them) and "restarted".
    n_features_in_ : int
        The number of cells in a sample.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names, if X was a table whose names are all strings."""


def with_shared_docs(cls: T) -> T:
    """Fill in the lines {parameters} and {attributes} of the class's docstring."""
    lines = (cls.__doc__ or "").splitlines()
    for position, line in enumerate(lines):
        shared = {"{parameters}": _PARAMETERS, "{attributes}": _ATTRIBUTES}.get(line.strip())
        if shared:  # Python 3.13 strips the indentation of docstrings
            indent = line[: -len(line.lstrip())]
            lines[position] = "\n".join(indent + row[4:] for row in shared.splitlines())
    cls.__doc__ = "\n".join(lines)
    return cls
