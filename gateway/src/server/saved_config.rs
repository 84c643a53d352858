//! The last config, kept in a file so that a gateway which restarts without an operator can serve again.
//!
//! The file has two lines: a checksum, and the config as a snapshot of the config stream. Its modification time is
//! when an operator was last heard.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Read, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::STANDARD};
use mcpgate_policy::{
    config::Config,
    stream::{self, Update},
};

/// How far the clock may have been set back before the file's age counts as unknown.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(5);

/// Why a saved config is not used. No message quotes the file, which holds secrets.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("it is damaged, or from a later release")]
    Damaged,
    #[error("it is {0} seconds old, which is over --saved-config-max-age-seconds")]
    TooOld(u64),
    #[error("its time is in the future, so its age is unknown")]
    FromTheFuture,
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Clone)]
pub struct SavedConfig {
    path: PathBuf,
}

impl SavedConfig {
    pub fn new(path: PathBuf) -> Self {
        Self { path }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The saved snapshot and its age. Nothing if there is no file.
    pub fn load(&self, max_age: Duration) -> Result<Option<(Update, Duration)>, Unusable> {
        let mut file = match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let age = match file.metadata()?.modified()?.elapsed() {
            Ok(age) if age > max_age => return Err(Unusable::TooOld(age.as_secs())),
            Err(ahead) if ahead.duration() > CLOCK_TOLERANCE => return Err(Unusable::FromTheFuture),
            age => age.unwrap_or_default(),
        };
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        let (first, snapshot) = bytes.split_at(memchr::memchr(b'\n', &bytes).ok_or(Unusable::Damaged)? + 1);
        if first != checksum_line(snapshot).as_bytes() {
            return Err(Unusable::Damaged);
        }
        Ok(Some((serde_json::from_slice(snapshot).map_err(|_| Unusable::Damaged)?, age)))
    }

    /// Replaces the file atomically, and returns it for [`mark_heard`]. If that fails, the older file is discarded and
    /// nothing is returned. An error means that the older file is still there.
    pub fn save(&self, version: &str, config: &Config) -> io::Result<Option<File>> {
        let draft = self.path.with_added_extension("tmp");
        match self.replace(&draft, version, config) {
            Ok(file) => Ok(Some(file)),
            Err(error) => {
                tracing::error!(path = %self.path.display(), %error, "cannot save the config; a restart will need an operator");
                fs::remove_file(&draft).ok();
                self.discard().map(|()| None)
            }
        }
    }

    fn replace(&self, draft: &Path, version: &str, config: &Config) -> io::Result<File> {
        let snapshot = stream::encode(&Update::between(None, config, version.into()))?;
        // A leftover would keep its own mode.
        fs::remove_file(draft).ok();
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(draft)?;
        file.write_all(checksum_line(&snapshot).as_bytes())?;
        file.write_all(&snapshot)?;
        fs::rename(draft, &self.path)?;
        Ok(file)
    }

    /// Removes the file, or else empties it, so that it cannot bring back access that has been revoked.
    pub fn discard(&self) -> io::Result<()> {
        if fs::remove_file(&self.path).is_ok() || !self.path.is_file() {
            return Ok(());
        }
        OpenOptions::new().write(true).truncate(true).open(&self.path).map(drop)
    }
}

/// Notes that an operator has just been heard. If this fails, the file only looks older than it is.
pub fn mark_heard(file: &File) {
    file.set_modified(SystemTime::now()).ok();
}

fn checksum_line(snapshot: &[u8]) -> String {
    format!("sha256:{}\n", STANDARD.encode(digest(&SHA256, snapshot)))
}
