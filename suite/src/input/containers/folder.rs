//! The files in a folder and in the folders below it, in the order of their names.

use std::path::Path;

use super::container::{MAX_FOLDER_DEPTH, MAX_MEMBERS, Place, Walker};

/// A link to a file is followed. A link to a folder is not, as it may lead in a circle. Pipes and devices are left
/// alone.
pub fn read(path: &Path, place: &Place, levels: usize, walk: &mut dyn Walker) -> Result<(), String> {
    if levels == 0 {
        return Err(format!("it is nested in more than {MAX_FOLDER_DEPTH} folders"));
    }
    let failed = |error| format!("cannot read it: {error}");
    let mut entries = Vec::new();
    for entry in path.read_dir().map_err(failed)?.take(MAX_MEMBERS + 1) {
        entries.push(entry.map_err(failed)?);
    }
    walk.count_members(entries.len())?;
    entries.sort_by_cached_key(std::fs::DirEntry::file_name);
    for entry in entries {
        let (path, member) = (entry.path(), place.of_member(entry.file_name().as_encoded_bytes()));
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            let end = read(&path, &member, levels - 1, walk);
            walk.conclude(&member, end);
        } else if path.is_file() {
            walk.file(&path, &member);
        }
        if walk.has_too_many_members() {
            break;
        }
    }
    Ok(())
}
