//! CSV register maps: a row for each tag of a plain Modbus device. `docs/register-maps.md` explains the columns.

mod address;
mod number;
mod row;
mod sheet;
#[cfg(test)]
mod tests;
mod words;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use encoding_rs::Encoding;
use toml::Spanned;

use super::file::{Header, OptionSpec, ProfileFile, Registers, TagSpec};
use super::name::collision_key;
use super::options::{Options, option_error};
use super::{Profile, ProfileError, Site};
use crate::model::source::{ConfigError, MAX_ERRORS, Source};
use address::Numbering;
use row::RowReader;
use sheet::{Column, Sheet};

/// How many rows from the top are primary, in a map that marks none.
const PRIMARY_ROWS: usize = 8;

/// Whether a file of this name is a register map. Spreadsheets save tab-separated text as `.tsv` or `.txt`.
pub fn is_map_file(name: &str) -> bool {
    let extension = Path::new(name).extension().unwrap_or_default();
    ["csv", "tsv", "txt"]
        .iter()
        .any(|known| extension.eq_ignore_ascii_case(known))
}

/// The code page that `options.encoding` names.
pub fn code_page(site: &Site) -> Result<Option<&'static Encoding>, ProfileError> {
    let Some(label) = site.options.get("encoding").and_then(toml::Value::as_str) else {
        return Ok(None);
    };
    let unknown = || {
        option_error(
            "encoding",
            format!("options.encoding takes a name such as \"windows-1250\", not {label:?}"),
        )
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .map(Some)
        .ok_or_else(unknown)
}

pub fn read(source: &Source, site: &Site, warnings: &mut Vec<ConfigError>) -> Result<Profile, Vec<ProfileError>> {
    let option = declared_options();
    let options = Options::resolve(&option, &site.options)?;
    let whole = |name| options.get(name).and_then(toml::Value::as_integer).unwrap_or_default();
    let registers = Registers {
        max_gap: whole("max_gap") as u16,
        max_words: whole("max_words") as u16,
        max_bits: whole("max_bits") as u16,
        write_function: whole("write_function") as u8,
        ..Registers::default()
    };
    let numbering = site
        .options
        .get("numbering")
        .and_then(|name| Numbering::named(name.as_str()?));

    let sheet = Sheet::read(source, warnings).map_err(|error| vec![ProfileError::InProfile(error)])?;
    let tag = tags(source, &sheet, numbering)?;
    if let Some(offset) = row_of_totals(&tag) {
        warnings.push(source.error_at(
            offset,
            "this address is the sum of those above; if the row is no tag, remove it",
        ));
    }
    let profile = Header {
        model: Path::new(&source.name)
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned(),
        description: "Modbus device".to_owned(),
        ..Header::default()
    };
    Profile::build(
        source,
        &ProfileFile {
            profile,
            registers,
            option,
            tag,
            ..ProfileFile::default()
        },
        site,
        &[],
    )
}

fn declared_options() -> BTreeMap<String, OptionSpec> {
    let any = |default| OptionSpec {
        default,
        description: String::new(),
        choices: Vec::new(),
        min: None,
        max: None,
    };
    let number = |default: i64, min, max| OptionSpec {
        min: Some(min),
        max: Some(max),
        ..any(default.into())
    };
    let one_of = |choices: &[toml::Value]| OptionSpec {
        choices: choices.to_vec(),
        ..any(choices[0].clone())
    };
    let options = [
        ("max_gap", number(0, 0.0, 2000.0)),
        ("max_words", number(125, 1.0, 125.0)),
        ("max_bits", number(2000, 1.0, 2000.0)),
        ("write_function", one_of(&[6.into(), 16.into()])),
        ("numbering", one_of(&Numbering::ALL.map(|(name, _)| name.into()))),
        ("encoding", any("windows-1252".into())),
    ];
    options
        .into_iter()
        .map(|(name, spec)| (name.to_owned(), spec))
        .collect()
}

fn tags(
    source: &Source,
    sheet: &Sheet,
    numbering: Option<Numbering>,
) -> Result<Vec<Spanned<TagSpec>>, Vec<ProfileError>> {
    let mut reader = RowReader::new(sheet, numbering);
    let mut tags = Vec::with_capacity(sheet.rows.len());
    let mut errors = Vec::new();
    let mut named = HashMap::new();
    for (position, row) in sheet.rows.iter().enumerate() {
        let (mut spec, mut causes) = reader.read(row);
        if let Some(name) = &spec.name
            && let Some(first) = named.insert(collision_key(name), row)
        {
            let [this, other] = [row, first].map(|row| sheet.cell(row, Column::Name));
            let line = source.line(first.offset);
            causes.push(format!(
                "{this:?} and {other:?} on line {line} both become the tag {name}; rename one"
            ));
        }
        errors.extend(
            causes
                .into_iter()
                .map(|cause| ProfileError::InProfile(source.error_at(row.offset, cause))),
        );
        if errors.len() >= MAX_ERRORS {
            break;
        }
        if !sheet.has(Column::Primary) {
            spec.primary = Some(position < PRIMARY_ROWS);
        }
        tags.push(Spanned::new(row.offset..row.offset, spec));
    }
    if errors.is_empty() { Ok(tags) } else { Err(errors) }
}

/// Where the last row starts, if it looks like a spreadsheet's sum.
fn row_of_totals(tags: &[Spanned<TagSpec>]) -> Option<usize> {
    let (last, others) = tags.split_last()?;
    let address = |tag: &Spanned<TagSpec>| u64::from(tag.get_ref().address.unwrap_or_default());
    let is_total = matches!(last.get_ref().name.as_deref(), Some("total" | "totals" | "sum"));
    (is_total && others.len() > 2 && address(last) == others.iter().map(address).sum::<u64>())
        .then(|| last.span().start)
}
