//! The rules of `docs/development/architecture.md` that the compiler does not check: which module may import which, and which
//! modules must not name a protocol or an instrument. Test code is exempt.

mod source;

use std::fs;
use std::path::{Path, PathBuf};

use self::source::Source;

/// Each top-level module, and the others that it may import.
const LAYERS: &[(&str, &[&str])] = &[
    ("model", &[]),
    ("profile", &["model"]),
    ("config", &["profile", "model"]),
    ("live", &["config", "profile", "model"]),
    ("api", &["live", "model"]),
    ("store", &["live", "config", "profile", "model"]),
    ("writes", &["store", "live", "config", "profile", "model"]),
    ("south", &["writes", "store", "live", "config", "profile", "model"]),
    (
        "north",
        &["api", "writes", "store", "live", "config", "profile", "model"],
    ),
    (
        "daemon",
        &[
            "north", "south", "api", "writes", "store", "live", "config", "profile", "model",
        ],
    ),
    (
        "cli",
        &[
            "daemon", "north", "south", "api", "writes", "store", "live", "config", "profile", "model", "sim",
        ],
    ),
    // The simulated instruments are written from the manuals, and must not share the gateway's errors.
    ("sim", &[]),
];

/// Each module of `south`, and the others in `south` that it may import.
const SOUTH_LAYERS: &[(&str, &[&str])] = &[
    ("protocol", &[]),
    ("transport", &[]),
    ("link", &["protocol", "transport"]),
    ("driver", &["transport"]),
    ("polled", &["driver", "link", "protocol", "transport"]),
    ("instruments", &["polled", "driver", "link", "protocol", "transport"]),
    ("scan", &["instruments", "polled", "link", "protocol", "transport"]),
    ("buses", &["instruments", "polled", "driver", "transport"]),
];

/// What `src` holds besides [`LAYERS`]. These may import anything.
const ENTRY_POINTS: [&str; 3] = ["lib", "main", "fuzzing"];

/// These modules serve every protocol and instrument alike, so they contain none of [`SPECIFIC_WORDS`].
const GENERAL_MODULES: [&str; 4] = ["south::polled", "writes", "live", "store"];
const SPECIFIC_WORDS: [&str; 6] = ["mect", "fdl", "apoelmos", "mlc", "assembl", "chart"];

/// Whether `module` is `outer`, or lies inside it.
fn is_within(module: &str, outer: &str) -> bool {
    module
        .strip_prefix(outer)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
}

fn may_import(module: &str, target: &str) -> bool {
    let allows = |layers: &[(&str, &[&str])], from: &str, to: &str| {
        from == to
            || layers
                .iter()
                .any(|(layer, below)| *layer == from && below.contains(&to))
    };
    let (from, to): (Vec<_>, Vec<_>) = (module.split("::").collect(), target.split("::").collect());
    match (&from[..], &to[..]) {
        ([from, ..], _) if ENTRY_POINTS.contains(from) => true,
        // An import of `south` itself would give a second name to all that is in it.
        (["south", _, ..], ["south"]) => false,
        (["south", from, ..], ["south", to, ..]) => allows(SOUTH_LAYERS, from, to),
        _ => allows(LAYERS, from[0], to[0]),
    }
}

fn is_known(module: &str) -> bool {
    let has = |layers: &[(&str, &[&str])], name: &str| layers.iter().any(|(layer, _)| *layer == name);
    match module.split("::").collect::<Vec<_>>()[..] {
        ["south", part, ..] => has(SOUTH_LAYERS, part),
        [top, ..] => has(LAYERS, top) || ENTRY_POINTS.contains(&top),
        [] => false,
    }
}

fn wrong_imports(source: &Source) -> Vec<String> {
    let wrong = source
        .imports
        .iter()
        .filter(|import| !may_import(&source.module, &import.target));
    wrong
        .map(|import| format!("{}, line {}: crate::{}", source.module, import.line, import.target))
        .collect()
}

fn specific_words(source: &Source) -> Vec<String> {
    if !GENERAL_MODULES.iter().any(|general| is_within(&source.module, general)) {
        return Vec::new();
    }
    let is_specific = |text: &str| SPECIFIC_WORDS.iter().any(|word| text.to_lowercase().contains(word));
    let lines = source.lines_outside_tests().filter(|(_, text)| is_specific(text));
    lines
        .map(|(number, text)| format!("{}, line {number}: {}", source.module, text.trim()))
        .collect()
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files
        .filter(|path| path.extension().is_some_and(|extension| extension == "rs"))
        .collect()
}

fn all_sources() -> Vec<Source> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = rust_files(&src);
    files.sort();
    let read = |path: &PathBuf| {
        let name = path.strip_prefix(&src).unwrap().with_extension("");
        let module = name.to_str().unwrap().trim_end_matches("/mod").replace('/', "::");
        Source::parse(&module, &fs::read_to_string(path).unwrap())
    };
    files.iter().map(read).collect()
}

fn without_test_modules(mut sources: Vec<Source>) -> Vec<Source> {
    let test_modules: Vec<_> = sources.iter().flat_map(|source| source.test_modules.clone()).collect();
    sources.retain(|source| !test_modules.iter().any(|tests| is_within(&source.module, tests)));
    sources
}

#[track_caller]
fn assert_none(problem: &str, found: Vec<String>) {
    assert!(found.is_empty(), "{problem}:\n{}", found.join("\n"));
}

#[test]
fn every_module_has_its_place_in_the_layout() {
    let modules = all_sources().into_iter().map(|source| source.module);
    assert_none(
        "these modules are not in the layout",
        modules.filter(|module| !is_known(module)).collect(),
    );
}

#[test]
fn imports_point_one_way() {
    let sources = without_test_modules(all_sources());
    for (layer, below) in LAYERS.iter().filter(|(_, below)| !below.is_empty()) {
        let mut imports = sources
            .iter()
            .filter(|source| is_within(&source.module, layer))
            .flat_map(|it| &it.imports);
        let is_found = imports.any(|import| below.iter().any(|lower| is_within(&import.target, lower)));
        assert!(
            is_found,
            "no import was found in {layer}, so its files are not being read"
        );
    }
    assert_none(
        "these imports point the wrong way",
        sources.iter().flat_map(wrong_imports).collect(),
    );
}

#[test]
fn general_modules_name_no_protocol_or_instrument() {
    let found = without_test_modules(all_sources())
        .iter()
        .flat_map(specific_words)
        .collect();
    assert_none("these lines belong in south/protocol or south/instruments", found);
}

#[test]
fn each_way_of_writing_a_wrong_import_is_caught() {
    for (module, text) in [
        ("store::flush", "use crate::north::http;"),
        ("store::flush", "pub(crate) use crate::north as services;"),
        ("store::flush", "use crate::{model::Time, north::http};"),
        (
            "store::flush",
            "use crate::{\n model::{self, Time as T},\n north::{self},\n};",
        ),
        ("store::flush", "use {std::fmt, crate::north};"),
        ("store::flush", "use super::super::north::http;"),
        ("store::flush", "use self::super::{super::north, sql};"),
        ("store", "use super::north::*;"),
        ("store::flush", "mod inner { use super::super::super::north; }"),
        ("store::flush", "mod inner {} use super::super::north;"),
        ("store::flush", "fn f() { crate :: north :: start::<u8>(); }"),
        (
            "store::flush",
            "fn f<'a>(_: &'a str) -> [char; 2] { ['\"', '\\''] } struct S(crate::north::Hub);",
        ),
        ("store::flush", "macro_rules! m { () => { $crate::north::start() } }"),
        ("store::flush", "#[serde(with = \"crate::north::time\")] struct S;"),
        ("store::flush", "use crate::*;"),
        ("store::flush", "use crate as root;"),
        ("store::flush", "#[cfg(test)] mod tests; use crate::north;"),
        ("store::flush", "struct S { #[cfg(test)] a: u8, b: crate::north::Hub }"),
        ("store::flush", "#[cfg(not(test))] use crate::north;"),
        ("store::audit", "use crate::writes::Writes;"),
        ("north::http", "use crate::south::polled;"),
        ("south::polled", "use crate::north::http;"),
        ("south::protocol::modbus", "use crate::south::transport::Link;"),
        ("south::transport", "use super::protocol::Request;"),
        ("south::polled::task", "use super::super::instruments;"),
        ("south::polled::task", "use crate::south::{protocol, scan};"),
        ("south::polled::task", "use crate::south;"),
    ] {
        assert_eq!(wrong_imports(&Source::parse(module, text)).len(), 1, "{module}: {text}");
    }
}

#[test]
fn right_imports_comments_strings_and_tests_pass() {
    for text in [
        "use crate::{live::Plant, model::{self, Time}}; use super::{sql, Store};",
        "mod inner { use super::super::north; }",
        "pub(crate) fn f(&self) {} pub(super) struct S; pub(in crate::store) struct T;",
        "// crate::north\n/* /* nested */ crate::north */ const S: &str = \"see \\\" crate::north\";",
        "const S: &str = r#\"a \" crate::north\"#;",
        "#[cfg(test)] use crate::{north, south};",
        "#[cfg(test)] #[track_caller] pub fn f<A, B>() { crate::north::start() }",
        "#[cfg(test)] mod tests { fn f() {} use crate::north; }",
    ] {
        assert_eq!(wrong_imports(&Source::parse("store::flush", text)), [""; 0], "{text}");
    }
}

#[test]
fn only_modules_that_are_declared_as_tests_are_exempt() {
    let mut sources = vec![Source::parse("store", "#[cfg(test)] mod tests; mod tests_of_life;")];
    sources.extend(["store::tests", "store::tests::a", "store::tests_of_life"].map(|name| Source::parse(name, "")));
    let kept: Vec<_> = without_test_modules(sources)
        .into_iter()
        .map(|source| source.module)
        .collect();
    assert_eq!(kept, ["store", "store::tests_of_life"]);
}

#[test]
fn unknown_modules_and_specific_words_are_caught() {
    assert_eq!(
        ["store::flush", "util", "south::util"].map(is_known),
        [true, false, false]
    );
    let text = "// As on the MLC.\nfn f() {}\n#[cfg(test)]\nmod tests {\n    // Mect\n}\nconst MAX_CHART: u8 = 1;";
    let found = specific_words(&Source::parse("live::device", text));
    assert_eq!(
        found,
        [
            "live::device, line 1: // As on the MLC.",
            "live::device, line 7: const MAX_CHART: u8 = 1;"
        ]
    );
}
