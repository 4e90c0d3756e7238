"""Tables as people really save them."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrecon import InputError
from jaxrecon.files import read_samples

CLEAN = "frequency,real,imag\n-1.5,0.001,2\n0,-3.25,0\n2,4,-0.5\n"
BODY = CLEAN.split("\n", 1)[1]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Größe in µm\n" + CLEAN).encode("cp1252"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   "),
    "spaces": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "case and units": "Frequency (Hz),REAL,Imag [V]\n" + BODY,
    "titles": "Scan 3, of 4,,\nDate,2026-01-01\n\n" + CLEAN,
    "comments": "# one\n" + CLEAN.replace("\n0,", "\n% two, 1, 2\n,,\n\n0,") + "# end",
    "no header": BODY,
    "title and no header": "Scan 3 of 4\n" + BODY,
    "savetxt": "# imag frequency real\n2 -1.5 1e-3\n0 0 -3.25\n-0.5 2 4\n",
    "index and notes": ',imag,real,frequency,note\n0,2,.001,-1.5,"a, b"\n1,0,-3.25,0,\n2,-.5,4,2,x\n',
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "matlab": "frequency,sample\n-1.5,0.001+2i\n0,-3.25\n2,4 - 0.5i\n",
    "python": "(-1.5+0j),(1e-3+2j)\n0j,(-3.25+0j)\n(2+0j),(4-0.5j)\n",
    "fortran": CLEAN.replace("0.001", "1D-3").replace("-3.25", "\N{MINUS SIGN}0.325d+01"),
}
REFUSED = {
    "": "no row of numbers",
    CLEAN + "3,4\n": "line 5",
    CLEAN + "3,,4\n": "line 5.*is empty",
    CLEAN + "3,4,5,6\n": "line 5",
    CLEAN + "#N/A,4,5\n": "line 5.*#N/A",
    CLEAN + "3,nan,5\n": "line 5.*finite",
    CLEAN + "3,1 000,5\n": "line 5",
    CLEAN + "3,1_0,5\n": "line 5",
    CLEAN + CLEAN: "line 5",
    CLEAN.replace("-1.5,0.001,2", "x,y,z"): "line 2",
    "1.5,O.1,x\n" + BODY: "line 1",
    CLEAN.replace(".", ","): "semicolons",
    GERMAN + "1.024;1;1\n": "thousands",
    "frequency\treal\timag\n1,024\t1\t2\n": "thousands",
    "frequency,magnitude,phase\n" + BODY: "--phase degrees",
    "a,b,c\n" + BODY: "--frequencies",
    "frequency,real,Real\n" + BODY: "2 columns",
    "frequency,real\n1,2\n": "'imag'",
    "1,2,3,4\n": "no header",
    "frequency,real,imag\n1,2+1j,3\n": "real numbers",
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode("utf-8", "replace"))
        return read_samples(path, **options)

    return read


def check(data):
    assert data.frequencies.tolist() == [-1.5, 0, 2]
    assert data.samples.tolist() == [0.001 + 2j, -3.25, 4 - 0.5j]


@pytest.mark.parametrize("name", SAME)
def test_the_same_as_a_clean_table(read, name):
    check(read(SAME[name]))


@pytest.mark.parametrize(("content", "cause"), REFUSED.items())
def test_an_ambiguous_table_names_the_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_columns_by_name_and_by_number(read):
    check(read("t,I,Q\n" + BODY, frequencies="t", samples=["i", "q"]))
    data = read(BODY.replace("\n", ",7\n"), frequencies="1", samples=["2", "3"], weights="4")
    check(data)
    assert data.weights.tolist() == [7, 7, 7]


fragments = st.sampled_from(
    [*'0123456789,,;;\t \n\n\r."#%+-eDij()\0', "frequency", "real", "imag", "1e999", "nan"]
)


@settings(max_examples=400)
@given(
    st.one_of(
        st.binary(),
        st.text(),
        st.lists(fragments).map("".join),
        st.lists(fragments).map(lambda f: CLEAN + "".join(f)),
    )
)
def test_any_input_ends_in_a_result_or_our_own_error(read, content):
    with contextlib.suppress(InputError):
        data = read(content)
        assert data.samples.shape == data.frequencies.shape
        assert np.isfinite(data.samples).all()
