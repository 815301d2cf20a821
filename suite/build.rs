//! Embeds the built-in cases, so that a new file under `cases/` is all that a new case needs.

use std::path::{Path, PathBuf};

/// The case files below a folder, in the order of their names.
fn case_files(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut paths = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.sort();
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            files.extend(case_files(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "toml") {
            files.push(path);
        }
    }
    Ok(files)
}

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=cases");
    let mut list = String::from("&[\n");
    for folder in ["cases/ims", "cases/device"] {
        for path in case_files(Path::new(folder))? {
            let name = path.to_string_lossy().replace('\\', "/");
            list += &format!("({name:?}, include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/\", {name:?}))),\n");
        }
    }
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    std::fs::write(out.join("case_files.rs"), list + "]\n")
}
