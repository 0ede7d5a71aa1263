//! From one row of a map to a tag.

use std::cmp::Ordering;

use super::address::{self, Numbering};
use super::number::DecimalMarks;
use super::sheet::{Column, Row, Sheet};
use super::words::{self, Spellings};
use crate::model::{Value, WriteMode};
use crate::profile::file::{BoundSpec, OneOrMany, Table, TagAccess, TagSpec};

const MAX_UNIT_LENGTH: usize = 32;
const MAX_DESCRIPTION_LENGTH: usize = 1000;

pub struct RowReader<'a> {
    sheet: &'a Sheet,
    numbering: Numbering,
    /// The numbering is not configured, and no row has been reported for that yet.
    may_be_ambiguous: bool,
    marks: DecimalMarks,
}

/// One row's cells, and what is wrong with them so far.
struct Cells<'a> {
    sheet: &'a Sheet,
    row: &'a Row,
    causes: Vec<String>,
}

impl<'a> RowReader<'a> {
    pub fn new(sheet: &'a Sheet, numbering: Option<Numbering>) -> Self {
        let numbers = sheet
            .rows
            .iter()
            .flat_map(|row| Column::NUMBERS.map(|column| sheet.cell(row, column)));
        // 4xxxx numbering has no 10000, so a map that counts on through it is numbered otherwise.
        let lists = |wanted: &[u64]| {
            let mut addresses = sheet
                .rows
                .iter()
                .filter_map(|row| address::number(sheet.cell(row, Column::Address)));
            addresses.any(|address| wanted.contains(&address))
        };
        Self {
            sheet,
            numbering: numbering.unwrap_or(Numbering::FromZero),
            may_be_ambiguous: numbering.is_none() && !(lists(&[9996, 9997, 9998, 9999]) && lists(&[10_000])),
            marks: DecimalMarks::of(numbers, sheet.delimiter),
        }
    }

    /// The tag, as far as it can be read, and every error in the row.
    pub fn read(&mut self, row: &Row) -> (TagSpec, Vec<String>) {
        if self.sheet.is_shifted(row) {
            let cause = "this row has more cells than the header; put quotes around a cell that holds the delimiter, \
                         or give the extra column a heading";
            return (TagSpec::default(), vec![cause.to_owned()]);
        }
        let mut cells = Cells {
            sheet: self.sheet,
            row,
            causes: Vec::new(),
        };
        for column in [Column::Name, Column::Address] {
            if self.sheet.cell(row, column).is_empty() {
                cells.causes.push(format!(
                    "this row has no {}; fill it in, or remove the row",
                    column.name()
                ));
            }
        }
        let name = cells.read(Column::Name, words::tag_name);
        let table = cells.keyword(Column::Table, words::TABLES);
        let location = cells.read(Column::Address, |cell| self.locate(cell, table));
        let wire_type = cells.keyword(Column::Type, words::TYPES);
        let [scale, offset, min, max] = Column::NUMBERS.map(|column| cells.read(column, |cell| self.marks.read(cell)));
        if let (Some(min), Some(max)) = (&min, &max)
            && min.compare(max) == Some(Ordering::Greater)
        {
            cells.causes.push(format!("min {min} is above max {max}; swap them"));
        }
        let bound = |limit: Option<Value>| limit.map(|limit| OneOrMany::One(BoundSpec::Plain(limit)));
        let spec = TagSpec {
            name,
            table: location.map(|(table, _)| table).or(table),
            address: location.map(|(_, address)| address.into()),
            wire_type: wire_type.flatten(),
            boolean: Some(wire_type == Some(None)),
            order: cells.keyword(Column::Order, words::ORDERS),
            bit: cells.read(Column::Bit, |cell| {
                cell.parse().map_err(|_| format!("{cell:?} is not a bit from 0 up"))
            }),
            scale: scale.filter(|scale| *scale != Value::Int(1)),
            offset: offset.filter(|offset| *offset != Value::Int(0)),
            unit: cells.text(Column::Unit, MAX_UNIT_LENGTH),
            access: cells
                .keyword(Column::Access, words::ACCESSES)
                .filter(|access| *access == TagAccess::ReadWrite),
            min: bound(min),
            max: bound(max),
            description: cells.text(Column::Description, MAX_DESCRIPTION_LENGTH),
            write_mode: cells
                .keyword(Column::WriteMode, words::WRITE_MODES)
                .filter(|mode| *mode != WriteMode::Verified),
            hazardous: cells.keyword(Column::Hazardous, words::MARKS),
            primary: cells.keyword(Column::Primary, words::MARKS),
            ..TagSpec::default()
        };
        cells.causes.extend(contradictions(&spec));
        (spec, cells.causes)
    }

    /// Only the first address that can be read in two ways is reported.
    fn locate(&mut self, cell: &str, table: Option<Table>) -> Result<(Table, u16), String> {
        match address::prefixed(cell).filter(|(own, _)| table.is_none_or(|table| table == *own)) {
            Some((own, wire)) if std::mem::take(&mut self.may_be_ambiguous) => Err(format!(
                "{cell} is ambiguous: set the device's options.numbering = \"4xxxx\" if it means {} {wire} on the wire, \
                 or \"0-based\" if it is sent as written",
                address::name(own)
            )),
            _ => self.numbering.locate(cell, table),
        }
    }
}

impl Cells<'_> {
    /// `None` for a cell that is wrong, empty, or filled with a dash.
    fn read<T>(&mut self, column: Column, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let cell = self.sheet.cell(self.row, column);
        let is_dash = matches!(cell, "-" | "–" | "—") && !matches!(column, Column::Name | Column::Address);
        if cell.is_empty() || is_dash {
            return None;
        }
        parse(cell)
            .map_err(|cause| self.causes.push(format!("{} {cause}", column.name())))
            .ok()
    }

    fn keyword<T: Copy>(&mut self, column: Column, known: Spellings<T>) -> Option<T> {
        self.read(column, |cell| words::keyword(cell, known))
    }

    /// On one line.
    fn text(&mut self, column: Column, longest: usize) -> Option<String> {
        self.read(column, |cell| {
            let words = cell
                .split(|c: char| c.is_whitespace() || c.is_control())
                .filter(|word| !word.is_empty());
            let text = words.collect::<Vec<_>>().join(" ");
            if text.chars().count() <= longest {
                Ok(text)
            } else {
                Err(format!("takes at most {longest} characters"))
            }
        })
    }
}

fn contradictions(spec: &TagSpec) -> impl Iterator<Item = String> {
    let table = spec.table.unwrap_or_default();
    let is_bit_table = matches!(table, Table::Coil | Table::Discrete);
    let is_boolean = is_bit_table || spec.boolean == Some(true) || spec.bit.is_some();
    let rules = [
        (
            is_bit_table && spec.wire_type.is_some(),
            "a coil or discrete input is one bit; make its type bool",
        ),
        (
            spec.access.is_some() && matches!(table, Table::Input | Table::Discrete),
            "Modbus cannot write an input register or a discrete input; make its access r",
        ),
        (
            is_boolean && (spec.scale.is_some() || spec.offset.is_some()),
            "a bool has no scale or offset; clear them",
        ),
        (
            spec.access.is_none() && (spec.write_mode.is_some() || spec.hazardous == Some(true)),
            "write_mode and hazardous are for a row that is written; make its access rw, or clear them",
        ),
        (
            spec.scale == Some(Value::Int(0)),
            "scale 0 would make every value the same; leave it empty for 1",
        ),
    ];
    rules
        .into_iter()
        .filter(|(is_broken, _)| *is_broken)
        .map(|(_, cause)| cause.to_owned())
}
