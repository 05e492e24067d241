//! The agent's modules depend on each other only as the architecture page says.

use std::fs;
use std::path::Path;

use crate::support::project_file;

/// The modules in the page's table, from the lowest to the highest.
fn documented_order() -> Vec<String> {
    let page = fs::read_to_string(project_file("docs/architecture.md")).unwrap();
    let rows =
        page.lines().skip_while(|line| !line.starts_with("| In `agent/src`")).take_while(|line| !line.is_empty());
    let cells = rows.skip(2).map(|row| row.split('|').nth(1).unwrap());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(str::to_owned).collect()
}

fn source(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| source(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|kind| kind == "rs") && !path.ends_with("tests.rs") => {
            fs::read_to_string(path).unwrap()
        }
        Err(_) => String::new(),
    }
}

/// Whether code, and not just a comment, names `crate::module` or `crate::{module, …}`.
fn uses(source: &str, module: &str) -> bool {
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    code.flat_map(|line| line.split("crate::").skip(1)).any(|path| {
        let mut names = path.split(|c: char| !c.is_alphanumeric() && c != '_');
        if path.starts_with('{') { names.any(|name| name == module) } else { names.next() == Some(module) }
    })
}

#[test]
fn no_module_uses_one_that_is_listed_after_it() {
    let order = documented_order();
    for entry in fs::read_dir(project_file("agent/src")).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        if ["lib", "main"].contains(&module) {
            continue;
        }
        let rank = order.iter().position(|listed| listed == module);
        let source = source(&path);
        for higher in &order[rank.unwrap_or_else(|| panic!("the page does not list `{module}`")) + 1..] {
            assert!(!uses(&source, higher), "`{module}` uses `{higher}`");
        }
    }
}
