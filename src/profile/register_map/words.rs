//! Keywords and names, in the spellings that manuals and people use.

use crate::model::{WriteMode, text};
use crate::profile::file::{Table, TagAccess};
use crate::profile::name::{MAX_TAG_NAME_LENGTH, is_tag_name};
use crate::profile::{ByteOrder, WireType};

/// Each meaning with its spellings, ours first.
pub type Spellings<T> = &'static [(T, &'static [&'static str])];

pub const TABLES: Spellings<Table> = &[
    (
        Table::Holding,
        &["holding", "holdingregister", "holdingregisters", "hr", "4x"],
    ),
    (Table::Input, &["input", "inputregister", "inputregisters", "ir", "3x"]),
    (Table::Coil, &["coil", "coils", "0x"]),
    (
        Table::Discrete,
        &["discrete", "discreteinput", "discreteinputs", "di", "1x"],
    ),
];

/// `None` is a boolean. `INT` and `UINT` have 16 bits, as in IEC 61131-3.
pub const TYPES: Spellings<Option<WireType>> = &[
    (
        Some(WireType::U16),
        &[
            "u16",
            "uint16",
            "uint",
            "word",
            "ushort",
            "unsigned16",
            "int16u",
            "uint16t",
        ],
    ),
    (
        Some(WireType::I16),
        &["i16", "int16", "int", "s16", "sint16", "short", "signed16", "int16t"],
    ),
    (
        Some(WireType::U32),
        &["u32", "uint32", "udint", "dword", "unsigned32", "int32u", "uint32t"],
    ),
    (
        Some(WireType::I32),
        &["i32", "int32", "dint", "s32", "sint32", "signed32", "int32t"],
    ),
    (
        Some(WireType::U64),
        &[
            "u64",
            "uint64",
            "ulint",
            "lword",
            "qword",
            "unsigned64",
            "int64u",
            "uint64t",
        ],
    ),
    (
        Some(WireType::I64),
        &["i64", "int64", "lint", "s64", "sint64", "signed64", "int64t"],
    ),
    (
        Some(WireType::F32),
        &["f32", "float32", "float", "real", "real32", "single"],
    ),
    (Some(WireType::F64), &["f64", "float64", "double", "lreal", "real64"]),
    (None, &["bool", "boolean", "bit"]),
];

pub const ORDERS: Spellings<ByteOrder> = &[
    (ByteOrder::Abcd, &["ABCD", "AB", "ABCDEFGH"]),
    (ByteOrder::Cdab, &["CDAB", "GHEFCDAB"]),
    (ByteOrder::Badc, &["BADC", "BADCFEHG"]),
    (ByteOrder::Dcba, &["DCBA", "HGFEDCBA"]),
];

pub const ACCESSES: Spellings<TagAccess> = &[
    (TagAccess::Read, &["r", "ro", "read", "readonly"]),
    (TagAccess::ReadWrite, &["rw", "readwrite"]),
];

pub const WRITE_MODES: Spellings<WriteMode> = &[
    (WriteMode::Verified, &["verified"]),
    (WriteMode::Always, &["always"]),
    (WriteMode::Once, &["once"]),
];

pub const MARKS: Spellings<bool> = &[
    (true, &["yes", "y", "true", "x", "1"]),
    (false, &["no", "n", "false", "0"]),
];

/// Only its letters and digits, in lower case: `Read/Write` is `readwrite`.
pub fn normalize(text: &str) -> String {
    text.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// The error is worded to follow the column's name.
pub fn keyword<T: Copy>(cell: &str, known: Spellings<T>) -> Result<T, String> {
    let word = normalize(cell);
    let found = known
        .iter()
        .find(|(_, spellings)| spellings.iter().any(|known| known.eq_ignore_ascii_case(&word)));
    found.map(|(meaning, _)| *meaning).ok_or_else(|| {
        format!(
            "{cell:?} is unknown; use one of {}",
            text::list(known.iter().map(|(_, spellings)| spellings[0]))
        )
    })
}

/// `Supply Temp` is `supply_temp`. A dot between two words stays, and makes a group.
pub fn tag_name(cell: &str) -> Result<String, String> {
    let mut name = String::new();
    let mut between = String::new();
    for c in cell
        .to_lowercase()
        .chars()
        .filter(|c| !('\u{300}'..='\u{36f}').contains(c))
    {
        if !c.is_alphanumeric() {
            between.push(c);
            continue;
        }
        match between.as_str() {
            _ if name.is_empty() || between.is_empty() => {}
            "." => name.push('.'),
            _ => name.push('_'),
        }
        between.clear();
        match plain_letters(c) {
            _ if c.is_ascii() => name.push(c),
            Some(letters) => name.push_str(letters),
            None => {
                return Err(format!(
                    "{cell:?} has the letter {c}; use a-z here, and the description for the rest"
                ));
            }
        }
    }
    if !is_tag_name(&name) {
        return Err(format!(
            "{cell:?} cannot be made into a tag name; use 1 to {MAX_TAG_NAME_LENGTH} letters and digits"
        ));
    }
    Ok(name)
}

fn plain_letters(letter: char) -> Option<&'static str> {
    const LETTERS: [(&str, &str); 26] = [
        ("àáâãäåāăąª", "a"),
        ("çćč", "c"),
        ("ďđð", "d"),
        ("èéêëēėęě", "e"),
        ("ğģ", "g"),
        ("ìíîïīįı", "i"),
        ("ķ", "k"),
        ("ĺļľł", "l"),
        ("ñńņň", "n"),
        ("òóôõöøōőº", "o"),
        ("ŕř", "r"),
        ("śşšș", "s"),
        ("ţťț", "t"),
        ("ùúûüūůűųµμ", "u"),
        ("ýÿ", "y"),
        ("źżž", "z"),
        ("ß", "ss"),
        ("æ", "ae"),
        ("œ", "oe"),
        ("þ", "th"),
        ("δ", "delta"),
        ("φϕ", "phi"),
        ("ω", "ohm"),
        ("¹₁", "1"),
        ("²₂", "2"),
        ("³₃", "3"),
    ];
    LETTERS
        .iter()
        .find(|(accented, _)| accented.contains(letter))
        .map(|(_, plain)| *plain)
}
