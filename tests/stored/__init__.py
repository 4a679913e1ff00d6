"""Models as users stored them, one file for each format version. Never rewrite one.

After adding a migration, add its file with: python -m tests.stored
"""
