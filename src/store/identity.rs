//! Checks that the files which the store has open are still those that the next start will find.
//!
//! Linux lets a program go on writing to a file that was deleted, moved or replaced, and reports no error.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{StoreError, file};

#[derive(Clone, Copy, PartialEq, Eq)]
struct FileId {
    device: u64,
    inode: u64,
}

impl From<Metadata> for FileId {
    fn from(file: Metadata) -> Self {
        Self {
            device: file.dev(),
            inode: file.ino(),
        }
    }
}

struct Tracked {
    path: PathBuf,
    /// `None` until the file is in use.
    id: Option<FileId>,
}

impl Tracked {
    fn id_now(&self) -> Option<FileId> {
        fs::metadata(&self.path).ok().map(FileId::from)
    }

    fn track(&mut self) {
        self.id = self.id.or_else(|| self.id_now());
    }
}

pub struct Identity {
    folder: Tracked,
    database: Tracked,
    log: Tracked,
}

impl Identity {
    /// `folder` is `data_dir`, opened.
    pub fn of(data_dir: &Path, folder: &File) -> io::Result<Self> {
        let path = file::path(data_dir);
        let mut identity = Self {
            folder: Tracked {
                path: data_dir.to_owned(),
                id: Some(folder.metadata()?.into()),
            },
            log: Tracked {
                path: file::log_path(&path),
                id: None,
            },
            database: Tracked { path, id: None },
        };
        identity.database.track();
        Ok(identity)
    }

    /// Call it when the writer has used the database and its write-ahead log.
    pub fn track_files(&mut self) {
        self.database.track();
        self.log.track();
    }

    /// SQLite itself deletes the log when the last connection closes.
    pub fn forget_log(&mut self) {
        self.log.id = None;
    }

    pub fn check(&self) -> Result<(), StoreError> {
        let is_gone = |file: &&Tracked| file.id.is_some() && file.id != file.id_now();
        let Some(gone) = [&self.folder, &self.database, &self.log].into_iter().find(is_gone) else {
            return Ok(());
        };
        Err(StoreError(format!(
            "{} was deleted, moved or replaced while the gateway was running, so nothing is stored and no write is \
             accepted or sent; move it back, or restart tagwire. To use another database, stop tagwire and remove \
             the old one's -wal and -shm files first",
            gone.path.display()
        )))
    }
}
