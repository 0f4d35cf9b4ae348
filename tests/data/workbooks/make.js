// Writes the made-up workbooks in this folder, with SheetJS: npm install xlsx@0.16.9; node make.js
const XLSX = require("xlsx");
const sheet = XLSX.utils.aoa_to_sheet([
  ["Visits in January"],
  [],
  [null, "patient", "time", "treatment", "Scores"],
  [null, null, null, null, "x", "y"],
  [null, "007", 0, "low", 1.5, 1],
  [null, null, 2, null, 2.5, 2],
  [null, null, 5, "high", null, 3],
  [null, "12", 0, "high", 4.5, 4],
  [null, null, 3, null, 5.5, 5],
]);
const merges = ["A1:F1", "B3:B4", "C3:C4", "D3:D4", "E3:F3", "B5:B7", "D5:D6", "B8:B9"];
sheet["!merges"] = merges.map(XLSX.utils.decode_range);
const about = XLSX.utils.aoa_to_sheet([["Read me"], [], [], [], [], [null, null, null, null, "a"], []]);
about["!merges"] = [XLSX.utils.decode_range("E6:E7")];
const book = XLSX.utils.book_new();
XLSX.utils.book_append_sheet(book, about, "About");
XLSX.utils.book_append_sheet(book, sheet, "Clínic");
for (const kind of ["xlsx", "xlsb", "xls", "ods"]) {
  XLSX.writeFile(book, `merged.${kind}`, { compression: true });
}
