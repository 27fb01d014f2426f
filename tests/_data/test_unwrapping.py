"""Sparse matrices, AnnData objects and paths in place of a table."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from catalogue import groups
from msdbfa import MFA, AutoCluster, MatrixMixture, MixtureClassifier, inference

X, GROUPS = groups()
X = np.where(np.abs(X) < 0.3, 0, X)
GENES = ["CD3", "CD4", "CD8", "CD19"]
MODEL = MFA(2, random_state=0).fit(pd.DataFrame(X, columns=GENES))


class Annotated:
    """The part of an AnnData that is read."""

    def __init__(self, matrix, shape=X.shape):
        self.matrix, self.shape = matrix, shape

    X = property(lambda self: self.matrix)
    obs_names = pd.Index([f"cell {i}" for i in range(240)])
    var_names = pd.Index(GENES)


@pytest.mark.parametrize("convert", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_a_sparse_matrix_gives_the_fit_of_its_dense_form(convert):
    model = MFA(2, random_state=0).fit(convert(X))
    assert_array_equal(model.means_, MODEL.means_)
    assert_array_equal(model.predict(convert(X)), MODEL.labels_)
    assert_array_equal(model.impute(convert(X)), X)
    with pytest.raises(TypeError, match="X.toarray"):
        model.predict_proba(convert(X))


@pytest.mark.parametrize("matrix", [X, sparse.csr_matrix(X)], ids=["dense", "sparse"])
def test_an_anndata_gives_its_matrix_with_its_names(matrix):
    cells = Annotated(matrix)
    model = MFA(2, random_state=0).fit(cells)
    assert list(model.feature_names_in_) == GENES == list(model.profile(cells)["column"][:4])
    assert_array_equal(model.means_, MODEL.means_)
    assert_array_equal(MODEL.predict(cells), MODEL.labels_)
    assert_array_equal(model.impute(cells), X)
    cells.var_names = cells.var_names[::-1]
    with pytest.raises(ValueError, match="same order"):
        model.predict(cells)


def test_a_column_of_obs_in_another_order_is_matched_by_name():
    outcome = pd.Series(GROUPS, Annotated.obs_names)
    with pytest.warns(UserWarning, match="set_axis.X.obs_names"):
        found = inference.compare_outcomes(MODEL, Annotated(X), outcome[::-1])
    expected = inference.compare_outcomes(MODEL, Annotated(X), outcome)
    assert_array_equal(found.estimate, expected.estimate)


def test_the_real_anndata_is_taken_from_memory_and_from_disk(tmp_path):
    anndata = pytest.importorskip("anndata")
    for matrix in (X, sparse.csr_matrix(X)):
        cells = anndata.AnnData(matrix, var=pd.DataFrame(index=pd.Index(GENES, dtype=object)))
        cells.obs_names = Annotated.obs_names.astype(object)
        cells.write_h5ad(tmp_path / "cells.h5ad")
        stored = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
        for table in (cells, stored):
            assert_array_equal(MODEL.predict(table), MODEL.labels_)
            assert_array_equal(MODEL.predict(table[10:50]), MODEL.labels_[10:50])
        stored.file.close()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (Annotated(sparse.csr_array((10**5, 10**4)), (10**5, 10**4)), "100,000,000.*X_pca"),
        (Annotated(None), "AnnData that has no X"),
        ("cells.csv", "'cells.csv'.*Read the file first"),
        (Path("cells.fcs"), "cells.fcs.*Read the file first"),
        (io.StringIO("a,b"), "an open file.*Read the file first"),
    ],
)
def test_what_cannot_be_taken_is_refused_with_advice(table, message):
    for fit in (AutoCluster().fit, MixtureClassifier().fit, MODEL.score):
        with pytest.raises(ValueError, match=message):
            fit(table, GROUPS)


def test_a_path_is_no_stack_of_matrices():
    with pytest.raises(ValueError, match="Read the file first"):
        MatrixMixture().fit("images.npy")
