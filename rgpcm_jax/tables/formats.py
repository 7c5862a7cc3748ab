"""Tell a file's format from its bytes, since names can mislead, and refuse unsupported formats."""

import re
import zipfile
from pathlib import Path

from rgpcm_jax.errors import InputError
from rgpcm_jax.tables.content import Content, bytes_at, opened, reading

SAVE_AS = "Save it as .xlsx or CSV."
UNPACK = "Unpack it, and give the table inside."
FROM_R = 'In R, load it and call write.csv(table, "table.csv").'


def _by_pandas(call: str) -> str:
    return f'Convert it in Python: pandas.{call}.to_csv("table.csv", index=False).'


READ = {
    "npy": rb"\x93NUMPY",
    "spss": rb"\$FL[23]@\(#\)",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
}
# For each unsupported format: its first bytes, its description, and the remedy.
REFUSED = (
    (rb"\xd0\xcf\x11\xe0", "an old (.xls) or encrypted Excel file", SAVE_AS),
    (rb"\0{12}\xc2\xea\x81\x60", "a SAS data set", _by_pandas("read_sas(FILE)")),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file", _by_pandas("read_sas(FILE)")),
    (rb".{40,200}SPSS PORT FILE", "an SPSS portable file", "Save it from SPSS as .sav."),
    (rb"RD[XAB][23]\n", "an R workspace (RData)", FROM_R),
    (rb"[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)", "an R data file (RDS)", FROM_R),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", 'In MATLAB, call writematrix(x, "table.csv").'),
    (
        rb"\x89HDF\r\n",
        "an HDF5 file (such as .h5ad)",
        "Save its matrix with numpy.save, after reading it with h5py or anndata.read_h5ad.",
    ),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", "Open it with xarray, and save a table as CSV."),
    (rb"ARROW1\0|FEA1\0", "a Feather (Arrow) file", _by_pandas("read_feather(FILE)")),
    (rb"SQLite format 3\0", "an SQLite database", "Export a table with sqlite3 -header -csv."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "If you trust it, load it and save it as CSV."),
    (rb"%PDF-", "a PDF document", "Copy its table into a spreadsheet, and save that as CSV."),
    (rb"BZh[1-9]1AY&SY", "a bzip2 file", UNPACK),
    (rb"\xfd7zXZ", "an xz file", UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard file", UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7-Zip or RAR archive", UNPACK),
    (rb".{257}ustar(\0|  \0)", "a tar archive", UNPACK),
)
REFUSED_TEXT = (
    (
        rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[\s*[-\d"]|\s*\[\s*-?[\d.]+\s*,[-\d.,\seE]*(\]\s*(\[|$)|$)',
        "JSON",
        _by_pandas("read_json(FILE)") + " Add lines=True for JSON Lines.",
    ),
    (rb"(?i)\s*<(\?xml|!doctype|html|table)\b", "HTML or XML", f"Open it in Excel. {SAVE_AS}"),
    (
        rb"(?i)(\s*%[^\n]*\n)*\s*@relation\s",
        "a Weka (ARFF) file",
        "Save it as CSV from Weka, or after reading it with scipy.io.arff.loadarff.",
    ),
    (rb"%%MatrixMarket", "a Matrix Market file", "Read it with scipy.io.mmread, and save as .npy."),
)
# A format that is a zip archive is recognised by the name of a file inside it.
REFUSED_ARCHIVES = (
    (r"content\.xml", "an OpenDocument (.ods) file", SAVE_AS),
    (r"xl/workbook\.bin", "a binary Excel workbook (.xlsb)", SAVE_AS),
    (r"Index/Document\.iwa", "an Apple Numbers file", "Export it as .xlsx or CSV."),
    (r"word/document\.xml", "a Word document", f"Copy its table into a spreadsheet. {SAVE_AS}"),
    (r"header\.json", "a saved model", "Give a table here. rgpcm predict takes the model first."),
    (r".*\.npy", "a NumPy archive (.npz)", "Save one of its arrays with numpy.save."),
    (r".*", "a zip archive", UNPACK),
)


def find_format(content: Content, source: str) -> str:
    """Return the file's format: npy, spss, stata, parquet, excel or text."""
    head = bytes_at(content, 0, 2**14)
    for kind, start in READ.items():
        if re.match(start, head):
            return kind
    if head.startswith(b"PAR1") and (bytes_at(content, -4, 4) == b"PAR1" or b"\0" in head):
        return "parquet"
    if head.startswith(b"PK\x03\x04"):
        with reading(source, "an Excel workbook"), opened(content) as file:
            names = zipfile.ZipFile(file).namelist()
        if any(re.fullmatch(r"xl/workbook[^/]*\.xml", name) for name in names):
            return "excel"
        inside = (row for row in REFUSED_ARCHIVES if any(re.fullmatch(row[0], n) for n in names))
        found = [(what, how) for _, what, how in inside]
    else:
        head = head.removeprefix(b"\xef\xbb\xbf")
        known = (*REFUSED, *REFUSED_TEXT)
        found = [(what, how) for start, what, how in known if re.match(start, head, re.DOTALL)]
    if not found:
        return "text"
    what, how = found[0]
    if re.match("an? (bzip2|xz) ", what) and Path(source).suffix.lower()[:3] == ".rd":
        # R packs these in several ways.
        what = "an R data file (RDS or RData)"
        how = FROM_R
    raise InputError(f"{source} is {what}, which rgpcm does not read. {how}")
