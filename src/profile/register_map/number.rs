//! Numbers as spreadsheets write them, with a decimal point or a decimal comma.

use crate::model::Value;

/// Which marks a file uses before decimals.
#[derive(Clone, Copy)]
pub struct DecimalMarks {
    point: bool,
    comma: bool,
}

impl DecimalMarks {
    /// From the cells that can be read only one way, or else from the delimiter: spreadsheets separate cells with
    /// semicolons where the comma is the decimal mark.
    pub fn of<'a>(cells: impl Iterator<Item = &'a str>, delimiter: u8) -> Self {
        let mut marks = Self {
            point: false,
            comma: false,
        };
        for cell in cells.map(compact).filter(|cell| !may_be_thousands(cell)) {
            match decimal_mark(&cell) {
                Some('.') => marks.point = true,
                Some(_) => marks.comma = true,
                None => {}
            }
        }
        if marks.point || marks.comma {
            marks
        } else {
            Self {
                point: delimiter != b';',
                comma: delimiter == b';',
            }
        }
    }

    /// The error is worded to follow the column's name.
    pub fn read(self, cell: &str) -> Result<Value, String> {
        let text = compact(cell);
        let is_only_mark = if text.contains('.') { !self.comma } else { !self.point };
        if may_be_thousands(&text) && !is_only_mark {
            let whole = text.replace(['.', ','], "");
            return Err(format!(
                "{cell} may have thousands or decimals; write {whole}, or {text}0 for decimals"
            ));
        }
        let (whole, decimals) = match decimal_mark(&text).and_then(|mark| text.rsplit_once(mark)) {
            Some((whole, decimals)) => (whole, format!(".{decimals}")),
            None => (text.as_str(), String::new()),
        };
        let is_grouped_well = whole.split(['.', ',', ' ']).skip(1).all(|group| group.len() == 3);
        let number = Value::parse_number(&(whole.replace(['.', ',', ' '], "") + &decimals));
        number
            .filter(|_| is_grouped_well)
            .ok_or_else(|| format!("{cell:?} is not a number; write it like -20 or 0.1"))
    }
}

/// With a plain minus, and a plain blank for every other mark that only ever separates thousands.
fn compact(cell: &str) -> String {
    cell.replace(['−', '–'], "-")
        .replace(|c: char| c.is_whitespace() || matches!(c, '\'' | '’'), " ")
}

/// The last point or comma, unless it comes twice and so separates thousands.
fn decimal_mark(text: &str) -> Option<char> {
    text.chars()
        .rfind(|c| matches!(c, '.' | ','))
        .filter(|mark| text.matches(*mark).count() == 1)
}

/// Whether it is like `1,234` or `12.500`.
fn may_be_thousands(text: &str) -> bool {
    text.trim_start_matches(['-', '+'])
        .split_once(['.', ','])
        .is_some_and(|(head, tail)| {
            let all_digits = head.bytes().chain(tail.bytes()).all(|c| c.is_ascii_digit());
            all_digits && (1..=3).contains(&head.len()) && !head.starts_with('0') && tail.len() == 3
        })
}
