"""What each command does. JAX is imported only once the files are known to be in order."""

import difflib
import re
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING

import pandas as pd

import lrr_jax as lrr

from ..data.grid import counted, listed, shown
from ..data.long import WHOLE_WITH_POINT, load_entries, load_pairs
from ..data.sources import name_of
from ..data.writers import check_format, write_frame
from .cache import keep_compiled_code
from .completing import complete as complete
from .notes import say, say_read
from .outputs import check_outputs, check_picture
from .reading_options import options_of
from .shared_fit import fit_and_report

if TYPE_CHECKING:
    from ..model.model import Model

_STYLE = "%.7g"
_SEARCHED = 100_000  # labels compared with a misspelt one; more would keep the user waiting


def fit(arguments: Namespace) -> None:
    if not (arguments.output or arguments.holdout or arguments.plot):
        raise ValueError("say where to save the model with -o FILE, or ask for --holdout or --plot")
    check_picture(arguments.plot)
    check_outputs([arguments.output, arguments.plot], [arguments.entries])
    entries, notes = load_entries(arguments.entries, options_of(arguments))
    say_read(arguments, arguments.entries, entries, notes, entries.shape)
    model = fit_and_report(entries, arguments)
    if arguments.output:
        model.save(arguments.output)
        say(arguments, f"wrote {arguments.output}")


def predict(arguments: Namespace) -> None:
    model = _load(arguments, arguments.pairs)
    row_text, col_text = _as_text(model.row_labels), _as_text(model.col_labels)
    rows, cols, notes = load_pairs(arguments.pairs, options_of(arguments), (row_text, col_text))
    say(arguments, f"read {name_of(arguments.pairs)}: {counted(len(rows), 'pair')}", *notes)
    asked = _as_fitted(rows, model.row_labels), _as_fitted(cols, model.col_labels)
    result = pd.DataFrame({"row": rows, "column": cols})
    with warnings.catch_warnings(action="ignore"):  # unseen labels are reported below
        known = model.known(*asked)
        result["prediction"] = model.predict(*asked)
        if model.binary:
            result["probability"] = model.predict_proba(*asked)
        if arguments.std:
            _, result["std"] = model.predict(*asked, return_std=True)
    if arguments.known:
        result["known"] = known
    if not known.all():
        row, col = rows[~known][0], cols[~known][0]
        warnings.warn(
            f"a label is new to the model in {(~known).sum():,} of {counted(len(known), 'pair')}, "
            f"such as ({shown(row)}, {shown(col)}), so the offset and any known bias stand in; "
            f"fitted labels look like ({shown(row_text[0])}, {shown(col_text[0])})",
            stacklevel=1,
        )
    _write(result, arguments)


def top(arguments: Namespace) -> None:
    model = _load(arguments)
    rows, fitted = pd.Index(arguments.rows).str.strip().str.normalize("NFC"), model.row_labels
    text = _as_text(fitted)
    rows = _as_spelled(rows, text)
    if len(unknown := rows[~rows.isin(text)]):
        close = difflib.get_close_matches(unknown[0], text[:_SEARCHED].tolist())
        like = listed(map(shown, close or text[:3]))
        raise ValueError(f"the model has no row {shown(unknown[0])}; it has rows such as {like}")
    best = model.top_k(_as_fitted(rows, fitted), arguments.count)
    if len(best) < arguments.count * len(rows):
        say(arguments, f"a row has fewer than {counted(arguments.count, 'unseen column')}")
    for name in best.columns[:2]:  # so that no label is rounded, and any format can hold it
        if best[name].dtype.kind not in "iu":
            best[name] = _as_text(pd.Index(best[name], tupleize_cols=False))
    _write(best, arguments)


def demo(arguments: Namespace) -> None:
    check_picture(arguments.output)
    check_outputs([arguments.output])
    keep_compiled_code()
    from .demo import run

    run(arguments.output)


def _load(arguments: Namespace, *inputs: str) -> "Model":
    check_format(arguments.output, matrix=False)
    check_outputs([arguments.output], [arguments.model, *inputs])
    model: Model = lrr.load(arguments.model)
    say(arguments, f"read {arguments.model}: {model!r}")
    return model


def _write(result: pd.DataFrame, arguments: Namespace) -> None:
    write_frame(result, arguments.output, style=_STYLE)
    if arguments.output:
        say(arguments, f"wrote {arguments.output}")


def _as_text(labels: pd.Index) -> pd.Index:
    return labels.to_flat_index().astype(str)


def _as_spelled(asked: pd.Index, fitted: pd.Index) -> pd.Index:
    """A label 12.0 that the model lacks stands for its 12, and 12 for its 12.0."""

    def other(label: str) -> str:
        return label.partition(".")[0] if re.fullmatch(WHOLE_WITH_POINT, label) else f"{label}.0"

    new = asked[~asked.isin(fitted)].unique()
    new = new[new.str.fullmatch(rf"-?\d+|{WHOLE_WITH_POINT}")]
    others = new.map(other)
    found = dict(zip(new[others.isin(fitted)], others[others.isin(fitted)], strict=True))
    return asked.map(lambda label: found.get(label, label)) if found else asked


def _as_fitted(asked: pd.Index, fitted: pd.Index) -> pd.Index:
    """A file holds only text, while a model fitted to a matrix or in Python has other labels."""
    text = _as_spelled(_as_text(asked), _as_text(fitted))
    if fitted.dtype == text.dtype:
        return text
    by_text = dict(zip(_as_text(fitted), fitted, strict=True))
    return pd.Index([by_text.get(label, label) for label in text], tupleize_cols=False)
