"""The folders inside a class's folder, such as one for each subject."""

import os
from pathlib import Path

import numpy as np

from tailmargin.checks import Array
from tailmargin.examples.labelled import NO_GROUPS, Examples, independent_rows
from tailmargin.exceptions import InputError
from tailmargin.spelling import Spelling

_BY_FOLDER = "folder"


def folder_groups(images: Examples, group: str | None, spelling: Spelling) -> Array | None:
    """Return the groups (n,) that the user's `group` asks for, or None if they are to be found."""
    if group is None:
        return None
    if group == NO_GROUPS:
        return independent_rows(len(images.labels))
    if group != _BY_FOLDER:
        raise InputError(
            f"{spelling.setting('group', group)} names a column, and images have none. "
            f"Use {spelling.setting('group', _BY_FOLDER, NO_GROUPS)}, or leave it out."
        )
    groups = _subfolders(images.inputs.items, images.labels)
    if groups.max() + 1 == len(groups):
        by_folder = spelling.setting("group", _BY_FOLDER)
        raise InputError(f"{by_folder} needs subfolders of several images, as in CLASS/SUBJECT/1.png. Leave it out.")
    return groups


def subfolder_groups(paths: Array, labels: Array) -> Array | None:
    """Return the groups (n,) of images at these `paths`, if subfolders part some class. Other classes have none."""
    groups = _subfolders(paths, labels)
    is_parted = np.bincount(np.unique(np.column_stack([labels, groups]), axis=0)[:, 0]) > 1
    groups = np.unique(np.where(is_parted[labels], groups, -1 - np.arange(len(groups))), return_inverse=True)[1]
    return groups if groups.max() + 1 < len(groups) else None


def _subfolders(paths: Array, labels: Array) -> Array:
    """Return a number (n,) for the first folder at which each path parts from its classmates'.

    A name is one group in all classes, since one subject may have images in several. An image in no such folder is a
    group of its own. The paths of a class with one subject never part, so it takes the depth at which others' do.
    """
    parts = [Path(path).parts for path in paths]
    classes = [np.flatnonzero(labels == k) for k in np.unique(labels)]
    depths = [len(Path(os.path.commonpath(list(paths[members]))).parts) for members in classes]
    names = paths.astype(object)
    for members, own_depth in zip(classes, depths):
        has_subfolders = any(len(parts[row]) > own_depth + 1 for row in members)
        depth = own_depth if has_subfolders else min(depths)
        for row in members:
            if len(parts[row]) > depth + 1:
                names[row] = parts[row][depth]
    return np.unique(names, return_inverse=True)[1]
