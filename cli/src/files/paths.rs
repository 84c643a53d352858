//! Expands paths into files, reads them, and notices when they change.

use std::{
    collections::HashSet,
    fs::{self, File, Metadata},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::Context;

pub const STDIN: &str = "-";
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// Each file once, and folders' files in the order of their names. Hidden entries are skipped, which is also how a
/// mounted ConfigMap's `..data` is not read twice.
pub fn expand(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    let mut pending: Vec<PathBuf> = paths.iter().rev().cloned().collect();
    while let Some(path) = pending.pop() {
        if path == Path::new(STDIN) {
            files.push(path);
            continue;
        }
        let unreadable = || format!("cannot read {}", path.display());
        let metadata = fs::metadata(&path).with_context(unreadable)?;
        if !seen.insert((metadata.dev(), metadata.ino())) {
            continue;
        }
        if metadata.is_dir() {
            pending.extend(children(&path).with_context(unreadable)?.into_iter().rev());
        } else {
            files.push(path);
        }
    }
    Ok(files)
}

fn children(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut children = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    children.retain(|path| {
        let hidden = path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let ours = path.extension().is_some_and(|end| EXTENSIONS.iter().any(|known| end.eq_ignore_ascii_case(known)));
        // A broken link is kept so that it is reported, because its target may have held a deny.
        !hidden && (path.is_dir() || (ours && (path.is_file() || !path.exists())))
    });
    children.sort();
    Ok(children)
}

pub fn name(path: &Path) -> String {
    if path == Path::new(STDIN) { "<stdin>".into() } else { path.display().to_string() }
}

pub fn open(path: &Path) -> anyhow::Result<Box<dyn Read>> {
    if path == Path::new(STDIN) {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}

/// The file's bytes, or nothing if there are more than `limit`.
pub fn read(path: &Path, limit: u64) -> anyhow::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    open(path)?.take(limit + 1).read_to_end(&mut bytes).with_context(|| format!("cannot read {}", name(path)))?;
    Ok((bytes.len() as u64 <= limit).then_some(bytes))
}

/// A summary of the files' metadata. It changes if any file was written, replaced, added or removed.
#[derive(Debug, PartialEq, Eq)]
pub struct Fingerprint(Result<Vec<(PathBuf, Option<Stamp>)>, String>);

type Stamp = (u64, u64, [i64; 4]);

impl Fingerprint {
    pub fn of(paths: &[PathBuf]) -> Self {
        let stamp = |m: Metadata| (m.ino(), m.len(), [m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()]);
        let stamped = |path: PathBuf| {
            let stamp = fs::metadata(&path).ok().map(stamp);
            (path, stamp)
        };
        Self(expand(paths).map(|files| files.into_iter().map(stamped).collect()).map_err(|error| format!("{error:#}")))
    }
}
