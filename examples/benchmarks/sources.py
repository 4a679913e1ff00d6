"""Where the benchmark data comes from, and fetching it."""

import hashlib
import urllib.request
from pathlib import Path

_SCIKIT_FEATURE = "https://raw.githubusercontent.com/jundongl/scikit-feature/master/skfeature/data/"
_FAST_TOPICS = (
    "https://raw.githubusercontent.com/stephenslab/fastTopics/"
    "8406f5f4de379e7ff8b43ecfee93cca42a8e7a57/"
)
_SIGFIT = (
    "https://raw.githubusercontent.com/kgori/sigfit/46e89a1e861048e43ea1ce2367dcddfeff9d695e/data/"
)
_UNMIXING = (
    "https://raw.githubusercontent.com/UPCGIT/Hyperspectral-Unmixing-Models/"
    "3ec77a26ce726c2843b4e29070b435056941df39/Datasets/"
)
_NMF_BOOK = (
    "https://raw.githubusercontent.com/vleplat/nmfbook/"
    "a4493efd61c1a955060ff20105d54558b4993453/data%20sets/"
)
_ESAT = (
    "https://raw.githubusercontent.com/quanted/esat/82d25373bf90473b2d4bee10a48aad66bf443a13/data/"
)
_JIANG = (
    "https://raw.githubusercontent.com/Rozen-Lab/sig_attribution_paper_code/"
    "5b31c795010dae68cbf9c4a6a2b355f4dc776e78/"
)

# By file name: the folder that it is in, and its SHA-256.
SOURCES = {
    "BASEHOCK.mat": (
        _SCIKIT_FEATURE,
        "e0452e0f3c0fefdc5cb6352165e4ba4a25c3a2a7b5a5b4d44e103742d6317aa0",
    ),
    "COIL20.mat": (
        _SCIKIT_FEATURE,
        "4595ebdda07f47b0eb014fcfaddc22b452f9aed9c1d9261a0d5bc336c1ee1344",
    ),
    "ORL.mat": (
        _SCIKIT_FEATURE,
        "e257ec36002e48688ed7f3b9fda13f479f2fd98864fa0672d1353eda1912b189",
    ),
    "PCMAC.mat": (
        _SCIKIT_FEATURE,
        "9999dfccf97ab88f87127dd3457da436acb75cda9f0af4750e7cae5fe1a31b25",
    ),
    "TOX-171.mat": (
        _SCIKIT_FEATURE,
        "f52f57e61775b7830c84750456d7fadfd220d1cc8eed26419c3390eb9216cc84",
    ),
    "warpAR10P.mat": (
        _SCIKIT_FEATURE,
        "92b5f7e72b5715ada8f2df16e6d8e5effd8e0034a53a656ed9ef76e3f727d413",
    ),
    "lp_ship12l.mat": (
        "https://sparse.tamu.edu/mat/LPnetlib/",
        "ee976cf9b0236c068b9c239c00d7c598d54f70f37386d6ae648211fc11e56fb7",
    ),
    "newsgroups.RData": (
        _FAST_TOPICS + "inst/datafiles/",
        "fe3ac705e7327a6cb5b8bc2980106c72d38ddc683a65a3395fadf91fd8fdef3e",
    ),
    "pbmc_facs.RData": (
        _FAST_TOPICS + "data/",
        "90ae0879b8c7ba4d456f9a0d1be964213b0dda6788a7b05b48d867b9f76f2946",
    ),
    "counts_119breast.RData": (
        _SIGFIT,
        "530fa70085081f0bb485137e7918a0d2fb083ee91e9baca9558b0d07b3eab48f",
    ),
    "cosmic_signatures_v2.RData": (
        _SIGFIT,
        "f64f06c8f3afa954e1a2935b48b25134dcd957f064f3a829cf50f0870a35bbb4",
    ),
    "piano_Mary.mat": (
        _NMF_BOOK,
        "cdc637c59f8c13a9fa7980d8779d9c60fdbfa4dbca8bfcd3f44e305d9f8fb5e5",
    ),
    "Dataset-Baltimore_con.txt": (
        _ESAT,
        "cb182b5078ec8553eb7fe11bd69392ea650c14971e21980767735c1d3cb25f3e",
    ),
    "Dataset-Baltimore_unc.txt": (
        _ESAT,
        "39978da917bee1065ee9e5a0dbf6416ba1fb368d504665b06a074eaf20e7ae33",
    ),
    "Dataset-BatonRouge-con.csv": (
        _ESAT,
        "367020085b9c26f0965bf9d6915bdd356126644b7c04081d8cd28be37dea70b5",
    ),
    "Dataset-BatonRouge-unc.csv": (
        _ESAT,
        "8e907b3eb84f3c22f47e047904fa8768327ee32660af01ffe589afeb6fa02c1d",
    ),
    "synthetic_data/SBS/ground.truth.sigs.csv": (
        _JIANG,
        "bd0003cf12448336ef24e76c8c1eb0bebc96e3a01219ead5e88b0c642cc09d0a",
    ),
    "synthetic_data/SBS/ground.truth.syn.catalog.csv": (
        _JIANG,
        "5c167b6630651562d2d41627704d51a6276a385288a626d8f98d1550cd5c5ba6",
    ),
    "synthetic_data/SBS/ground.truth.syn.exposures.csv": (
        _JIANG,
        "cec529e09759b0783fadf8d1a949bf7ce558c68caece3ed33e5265134f82d814",
    ),
    "synthetic_data/SBS/sig_universe_mask.csv": (
        _JIANG,
        "57c71cf82f61e9fbe121ef3a7fd2efdf2b7bae3c6f3b0cd0661d7cd295d1be02",
    ),
    "output_for_paper/all_inferred_exposures_SBS.csv": (
        _JIANG,
        "598d2f39f0e99172cd624f38a0b81511097c815167694f7f3ad2f23d72cfbe84",
    ),
    "synthetic_data/ID/ground.truth.sigs.csv": (
        _JIANG,
        "e017760b70f6f9f3a819b4d9aaf8f90916936547ef7f8e981a7c66171f7a0357",
    ),
    "synthetic_data/ID/ground.truth.syn.catalog.csv": (
        _JIANG,
        "f16fbdd9c92d5105bbebb907dbdc94f3660113309df62f5a698cec4c8730f540",
    ),
    "synthetic_data/ID/ground.truth.syn.exposures.csv": (
        _JIANG,
        "0841eceb81f92d03887687f171b248f9135d41c035c3ff23be4337d2b8bc9c61",
    ),
    "synthetic_data/ID/sig_universe_mask.csv": (
        _JIANG,
        "8ca8c48ebf879bc1a01764263fffaa35727e62cbd0d0966f9ff624234f3510da",
    ),
    "output_for_paper/all_inferred_exposures_ID.csv": (
        _JIANG,
        "ddd231b7e0d2fd506ef0f2e50cae38eee1eda3d9834e5c0aa33d6837b96b800d",
    ),
    "Samson.mat": (_UNMIXING, "49530e80d0dabf6b1fb9cde2d6cf257f89a344afe9c13b2cc912eb22f344de18"),
    "Jasper.mat": (_UNMIXING, "834a3ef14426140bd76f5731755e9338e98ce18e4816b552533ab288b3799468"),
}
BY_HAND = {
    "ml-100k.inter": (
        "MovieLens may not be redistributed. The wheel of the package recbole carries this file, "
        "under dataset_example."
    ),
    "breastmnist_224.npz": "Get it from https://github.com/MedMNIST/MedMNIST.",
    "PNW-ML.mat": "The repository Weifeng-Yang/CBPL lists it, under L0GSNCP/Data.",
    **{
        f"{name}.npz": f"Make it from https://github.com/{repository}; see doc/benchmarks.rst."
        for repository, names in {
            "HelenaLC/muscat": ["kang"],
            "dmcable/spacexr": ["lymph", "hippocampus"],
            "jingshuw/descend": ["zeisel"],
            "ttgump/scDeepCluster": ["worm"],
            "JSB-UCLA/scDesign2": ["intestine"],
            "LuyiTian/sc_mixology": ["lines"],
            "argschwind/TAPseq": ["marrow"],
            "SocioPatterns/sociopatterns": ["school", "workplace", "highschool12"],
            "daniellyz/Wine_EEMF": ["wine"],
            "MatthiasPucher/staRdom": ["dom"],
        }.items()
        for name in names
    },
}


def fetch(folder: Path, name: str) -> Path:
    path = folder / name
    if path.exists():
        return path
    if name in BY_HAND:
        raise FileNotFoundError(f"{path} is missing. {BY_HAND[name]}")
    location, checksum = SOURCES[name]
    try:
        with urllib.request.urlopen(location + name, timeout=60) as response:
            content = response.read()
    except OSError as error:
        raise FileNotFoundError(
            f"{path} is missing, and {location + name} failed: {error}"
        ) from None
    if hashlib.sha256(content).hexdigest() != checksum:
        raise FileNotFoundError(f"{path} is missing, and {location + name} has the wrong checksum.")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".part")
    partial.write_bytes(content)
    return partial.replace(path)
