//! `tagwire profiles`, and the pages that it fills.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

fn profiles(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_tagwire"))
        .arg("profiles")
        .args(arguments)
        .output()
        .unwrap()
}

fn printed(arguments: &[&str]) -> String {
    let output = profiles(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn page(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(path)).unwrap()
}

#[test]
fn each_instruments_page_ends_with_its_generated_table() {
    let list = printed(&[]);
    let names: Vec<_> = list.lines().skip(1).filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(names, ["mps3000", "mm453", "mpt91", "mpt91-modbus", "mrs01", "mlc9000"]);
    for name in names {
        let command = format!("tagwire profiles {name} --markdown");
        let expected = format!("<!-- generated: {command} -->\n{}", printed(&[name, "--markdown"]));
        let path = format!("instruments/{name}.md");
        assert!(
            page(&path).ends_with(&expected),
            "replace the table in docs/{path} with the output of `{command}`"
        );
    }
}

#[test]
fn a_built_in_profiles_source_is_a_users_profile() {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("copy.toml");
    fs::write(&copy, printed(&["mm453", "--source"])).unwrap();
    let option = ["--option", "cards=['tck']"];
    let tags = printed(&[&[copy.to_str().unwrap()][..], &option].concat());
    assert_eq!(tags, printed(&[&["mm453"][..], &option].concat()));
    assert!(
        tags.contains("ch4.al2_threshold") && tags.contains("0 to 1000") && !tags.contains("ch5."),
        "{tags}"
    );
}

#[test]
fn the_documented_example_loads_and_a_slip_in_it_is_found() {
    let page = page("profiles.md");
    let example = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("t100.toml");
    fs::write(&file, example).unwrap();
    assert_eq!(printed(&[file.to_str().unwrap()]).lines().count(), 1 + 8);

    fs::write(&file, example.replace("scale =", "sclae =")).unwrap();
    let line = 1 + example.lines().position(|line| line.starts_with("scale")).unwrap();
    let output = profiles(&[file.to_str().unwrap()]);
    let expected = format!(
        "error: {}:{line}: unknown key sclae; did you mean scale?\n",
        file.display()
    );
    assert_eq!(
        (output.status.code(), String::from_utf8(output.stderr).unwrap()),
        (Some(1), expected)
    );
}
