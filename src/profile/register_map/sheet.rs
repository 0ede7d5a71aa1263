//! Finding the header, the delimiter and the rows in what a spreadsheet saved.

use std::io::Cursor;

use csv::{ReaderBuilder, StringRecord};

use super::words::normalize;
use crate::model::source::{ConfigError, Source};
use crate::model::text;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many lines of title may stand above the header.
const MAX_TITLE_LINES: usize = 100;
/// In bytes; room for a delimiter after each of a spreadsheet's 16,384 columns.
const MAX_HEADER_LENGTH: usize = 32 << 10;
/// In bytes. Each cell takes memory, even an empty one.
const MAX_LINE_LENGTH: usize = 1 << 20;
const MAX_ROWS: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Name,
    Table,
    Address,
    Type,
    Order,
    Bit,
    Scale,
    Offset,
    Unit,
    Access,
    Min,
    Max,
    Description,
    Primary,
    WriteMode,
    Hazardous,
}

/// Each column's own heading, and then other headings that mean the same.
const HEADINGS: [(Column, &[&str]); 16] = [
    (Column::Name, &["name", "tagname", "tag"]),
    (Column::Table, &["table", "registertype"]),
    (
        Column::Address,
        &[
            "address",
            "addr",
            "registeraddress",
            "modbusaddress",
            "addressdec",
            "register",
        ],
    ),
    (Column::Type, &["type", "datatype"]),
    (Column::Order, &["order", "byteorder", "wordorder"]),
    (Column::Bit, &["bit"]),
    (
        Column::Scale,
        &["scale", "scalefactor", "scaling", "multiplier", "factor"],
    ),
    (Column::Offset, &["offset"]),
    (Column::Unit, &["unit", "units"]),
    (Column::Access, &["access", "rw"]),
    (Column::Min, &["min", "minimum"]),
    (Column::Max, &["max", "maximum"]),
    (Column::Description, &["description"]),
    (Column::Primary, &["primary"]),
    (Column::WriteMode, &["write_mode"]),
    (Column::Hazardous, &["hazardous"]),
];

impl Column {
    pub const NUMBERS: [Self; 4] = [Self::Scale, Self::Offset, Self::Min, Self::Max];

    pub fn name(self) -> &'static str {
        HEADINGS[self as usize].1[0]
    }
}

pub struct Sheet {
    pub delimiter: u8,
    /// Where each [`Column`] is.
    positions: [Option<usize>; HEADINGS.len()],
    /// How many cells the header has.
    width: usize,
    /// Whether every row has as many cells as the next.
    is_even: bool,
    pub rows: Vec<Row>,
}

pub struct Row {
    /// Where it starts in the file.
    pub offset: usize,
    cells: StringRecord,
}

impl Sheet {
    pub fn read(source: &Source, warnings: &mut Vec<ConfigError>) -> Result<Self, ConfigError> {
        let no_header = "there is no header row with the columns name and address; add one above the first tag";
        let (start, delimiter) = find_header(&source.text).ok_or_else(|| source.error_at(0, no_header))?;
        if let Some(offset) = first_long_line(&source.text) {
            return Err(source.error_at(offset, "this line is longer than 1 MiB; is it the right file?"));
        }
        let mut records = records(&source.text[start..], delimiter).map(|row| Row {
            offset: start + row.offset,
            ..row
        });
        let header = records.next().ok_or_else(|| source.error_at(start, no_header))?.cells;
        if header.len() > MAX_HEADER_LENGTH {
            return Err(source.error_at(start, "a quote opens here and takes in the next rows; close it"));
        }
        let headings = headings(&header);
        let positions = positions(&headings);
        let ignored = ignored(&header, &headings, &positions).map_err(|cause| source.error_at(start, cause))?;
        if !ignored.is_empty() {
            warnings.push(source.error_at(start, format!("these columns are ignored: {}", text::list(ignored))));
        }

        let mut rows: Vec<Row> = Vec::new();
        let mut first_left_out = None;
        for row in records {
            let mut inner_lines = row.cells.iter().flat_map(|cell| cell.lines().skip(1));
            if inner_lines.any(|line| is_like_a_row(line, delimiter, positions[Column::Address as usize])) {
                return Err(source.error_at(row.offset, "a quote opens here and takes in the next rows; close it"));
            }
            let is_remark = source.text[row.offset..].starts_with('#');
            if is_remark && is_address(positions[Column::Address as usize].and_then(|at| row.cells.get(at))) {
                first_left_out.get_or_insert(row.offset);
            }
            if is_remark || row.cells == header || row.cells.iter().all(|cell| clean(cell).is_empty()) {
                continue;
            }
            if rows.len() == MAX_ROWS {
                return Err(source.error_at(row.offset, format!("a map takes at most {MAX_ROWS} rows; split it")));
            }
            rows.push(row);
        }
        let left_out = "rows that start with # are left out, as this one is; remove the # from any that is a tag";
        warnings.extend(first_left_out.map(|offset| source.error_at(offset, left_out)));
        if rows.is_empty() {
            return Err(source.error_at(start, "there is no row under the header; add one for each tag"));
        }
        let is_even = rows.windows(2).all(|pair| pair[0].cells.len() == pair[1].cells.len());
        Ok(Self {
            delimiter,
            positions,
            width: header.len(),
            is_even,
            rows,
        })
    }

    pub fn has(&self, column: Column) -> bool {
        self.positions[column as usize].is_some()
    }

    /// Empty if the map or the row lacks it.
    pub fn cell<'a>(&self, row: &'a Row, column: Column) -> &'a str {
        self.positions[column as usize]
            .and_then(|position| row.cells.get(position))
            .map_or("", clean)
    }

    /// Whether a delimiter inside a cell, such as a bare decimal comma, has moved the row's cells along.
    pub fn is_shifted(&self, row: &Row) -> bool {
        let is_digits = |cell: &str| !cell.is_empty() && cell.bytes().all(|c| c.is_ascii_digit());
        let is_split = |column: Column| {
            let next = self.positions[column as usize].and_then(|position| row.cells.get(position + 1));
            is_digits(self.cell(row, column).trim_start_matches('-')) && next.is_some_and(is_digits)
        };
        // Blank cells past the header are harmless, unless a number seems to have been cut in two.
        let is_suspect = self.delimiter == b',' && (!self.is_even || is_digits(self.cell(row, Column::Unit)));
        row.cells.iter().skip(self.width).any(|cell| !clean(cell).is_empty())
            || row.cells.len() > self.width && is_suspect && Column::NUMBERS.into_iter().any(is_split)
    }
}

fn first_long_line(text: &str) -> Option<usize> {
    let mut offset = 0;
    for line in text.split_inclusive('\n') {
        if line.len() > MAX_LINE_LENGTH {
            return Some(offset);
        }
        offset += line.len();
    }
    None
}

fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let bytes = Cursor::new(with_quotes_first(text, delimiter));
    let reader = ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(bytes);
    // Text in memory with rows of any length gives no error.
    reader.into_records().map_while(Result::ok).map(|cells| {
        let after_previous = cells.position().map_or(0, |position| position.byte() as usize);
        let empty_lines = text.as_bytes()[after_previous..]
            .iter()
            .take_while(|c| matches!(c, b'\n' | b'\r'))
            .count();
        Row {
            offset: after_previous + empty_lines,
            cells,
        }
    })
}

/// Moves the blanks before a cell's opening quote behind it, since a quote counts only at a cell's very start.
fn with_quotes_first(text: &str, delimiter: u8) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    // Where a quote would open: at the start of a cell that has only blanks so far, or just after a closing quote.
    let mut start = Some(0);
    let mut is_quoted = false;
    for at in 0..bytes.len() {
        match (bytes[at], is_quoted, start) {
            (b'"', true, _) => {
                is_quoted = false;
                start = Some(at + 1);
            }
            (_, true, _) => {}
            (b'"', false, Some(start)) => {
                bytes.swap(start, at);
                is_quoted = true;
            }
            (byte, ..) if byte == delimiter || byte == b'\n' => start = Some(at + 1),
            (b' ', ..) => {}
            _ => start = None,
        }
    }
    bytes
}

/// Where the header starts, and its delimiter.
fn find_header(text: &str) -> Option<(usize, u8)> {
    let mut start = 0;
    for line in text.split_inclusive('\n').take(MAX_TITLE_LINES) {
        let fits = |delimiter: &u8| {
            records(line, *delimiter).next().is_some_and(|row| {
                let positions = positions(&headings(&row.cells));
                [Column::Name, Column::Address]
                    .iter()
                    .all(|column| positions[*column as usize].is_some())
            })
        };
        let is_candidate = line.len() <= MAX_HEADER_LENGTH && !line.starts_with("# ");
        if let Some(delimiter) = DELIMITERS.into_iter().filter(|_| is_candidate).find(fits) {
            return Some((start, delimiter));
        }
        start += line.len();
    }
    None
}

fn headings(header: &StringRecord) -> Vec<String> {
    header.iter().map(normalize).collect()
}

fn positions(headings: &[String]) -> [Option<usize>; HEADINGS.len()] {
    HEADINGS.map(|(_, names)| {
        names
            .iter()
            .find_map(|name| headings.iter().position(|heading| *heading == normalize(name)))
    })
}

/// The headings that mean nothing here. One that may have been meant for a column is an error.
fn ignored<'a>(
    header: &'a StringRecord,
    headings: &[String],
    positions: &[Option<usize>],
) -> Result<Vec<&'a str>, String> {
    let mut ignored = Vec::new();
    for (position, (written, heading)) in header.iter().map(clean).zip(headings).enumerate() {
        if heading.is_empty() || positions.contains(&Some(position)) {
            continue;
        }
        for ((column, _), found) in HEADINGS.iter().zip(positions) {
            let name = column.name();
            if found.is_some_and(|found| headings[found] == *heading) {
                return Err(format!("two columns are called {written}; remove or rename one"));
            }
            let is_typo = || heading.len() < 16 && strsim::damerau_levenshtein(heading, &normalize(name)) == 1;
            if found.is_none() && name.len() > 3 && heading.starts_with(&name[..1]) && is_typo() {
                return Err(format!(
                    "unknown column {written}; did you mean {name}? If not, give it another name"
                ));
            }
        }
        ignored.push(written);
    }
    Ok(ignored)
}

/// Whether a later line of a quoted cell has the cells of a row, with an address among them.
fn is_like_a_row(line: &str, delimiter: u8, address: Option<usize>) -> bool {
    let address = address.and_then(|position| line.split(char::from(delimiter)).nth(position));
    line.contains(char::from(delimiter)) && is_address(address)
}

fn is_address(cell: Option<&str>) -> bool {
    cell.is_some_and(|cell| super::address::number(clean(cell)).is_some())
}

/// Without the blanks around it.
fn clean(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
}
