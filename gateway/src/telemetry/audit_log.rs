//! Writing audit records. Workers append to buffers of their own, and one thread writes them, so a slow disk delays
//! no request unless records are required. Lost records are counted and logged.

use std::{
    fs::{File, OpenOptions},
    io::{self, Write},
    os::{fd::AsFd, unix::fs::OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread::{self, JoinHandle, Thread},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::oneshot;

/// For each worker.
const MAX_PENDING_BYTES: usize = 16 << 20;
/// Under load, records are written this often; a lone record is written at once.
const BATCH: Duration = Duration::from_millis(10);
/// How long a request waits for a required record.
const WRITE_LIMIT: Duration = Duration::from_secs(5);

thread_local! {
    static THREAD_NUMBER: usize = crate::base::serial() as usize;
}

pub struct AuditLog {
    queue: Arc<Queue>,
    writer: Thread,
    handle: Mutex<Option<JoinHandle<()>>>,
}

/// Tells whether a required record was written. The writer drops its end if it was not.
pub struct Receipt(oneshot::Receiver<()>);

/// Waits for the records, and says whether all of them were written in time.
pub async fn are_written(receipts: Vec<Receipt>) -> bool {
    let all = futures_util::future::try_join_all(receipts.into_iter().map(|receipt| receipt.0));
    matches!(tokio::time::timeout(WRITE_LIMIT, all).await, Ok(Ok(_)))
}

struct Queue {
    buffers: Vec<Mutex<Batch>>,
    /// Requests wait for their records.
    required: bool,
    overflowed: AtomicU64,
    lost: Counter,
    reopening: AtomicBool,
    closing: AtomicBool,
}

#[derive(Default)]
struct Batch {
    lines: Vec<u8>,
    /// For each required record: where it ends in `lines`, and whom to tell.
    waiting: Vec<(usize, oneshot::Sender<()>)>,
}

impl AuditLog {
    /// `destination` is a path, `-` or `off`.
    pub fn open(destination: &str, workers: usize, required: bool, lost: Counter) -> io::Result<Option<Self>> {
        let (out, path) = match destination {
            "off" => return Ok(None),
            // Not through `Stdout`, whose buffer would hide what has been written.
            "-" => (File::from(io::stdout().as_fd().try_clone_to_owned()?), None),
            path => (open_file(Path::new(path))?, Some(PathBuf::from(path))),
        };
        let queue = Arc::new(Queue {
            buffers: (0..2 * workers).map(|_| Mutex::default()).collect(),
            required,
            overflowed: 0.into(),
            lost,
            reopening: false.into(),
            closing: false.into(),
        });
        let handle = thread::Builder::new().name("audit".into()).spawn({
            let queue = queue.clone();
            move || queue.write_to(Output { out, is_torn: false }, path.as_deref())
        })?;
        Ok(Some(Self { queue, writer: handle.thread().clone(), handle: Some(handle).into() }))
    }

    /// `write` appends one line, without its ending. There is a receipt if records are required.
    pub fn append(&self, write: impl FnOnce(&mut Vec<u8>)) -> Option<Receipt> {
        let (sender, receiver) = self.queue.required.then(oneshot::channel).unzip();
        let (buffers, receipt) = (&self.queue.buffers, receiver.map(Receipt));
        let Some(buffer) = buffers.get(THREAD_NUMBER.with(|number| number % buffers.len())) else { return receipt };
        let mut batch = buffer.lock();
        let first = batch.lines.is_empty();
        if batch.lines.len() >= MAX_PENDING_BYTES {
            self.queue.lost.inc();
            if self.queue.overflowed.fetch_add(1, Ordering::Relaxed) == 0 {
                tracing::error!("the audit log is not keeping up; records are being lost");
            }
            return receipt;
        }
        write(&mut batch.lines);
        batch.lines.push(b'\n');
        let end = batch.lines.len();
        batch.waiting.extend(sender.map(|sender| (end, sender)));
        drop(batch);
        if first {
            self.writer.unpark();
        }
        receipt
    }

    /// Has the writer open the file again before it writes more.
    pub fn reopen(&self) {
        self.queue.reopening.store(true, Ordering::Release);
        self.writer.unpark();
    }

    /// Returns once everything is written.
    pub fn close(&self) {
        self.queue.closing.store(true, Ordering::Release);
        self.writer.unpark();
        if let Some(handle) = self.handle.lock().take() {
            handle.join().ok();
        }
    }
}

fn open_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}

impl Queue {
    fn write_to(&self, mut output: Output<File>, path: Option<&Path>) {
        let mut batch = Batch::default();
        loop {
            let last = self.closing.load(Ordering::Acquire);
            for buffer in &self.buffers {
                std::mem::swap(&mut batch, &mut buffer.lock());
                if let Some(path) = path.filter(|_| self.reopening.swap(false, Ordering::Acquire)) {
                    output.reopen(path);
                }
                self.write_batch(&mut output, &mut batch);
            }
            if let records @ 1.. = self.overflowed.swap(0, Ordering::Relaxed) {
                tracing::error!(records, "audit records were lost while the log was not keeping up");
            }
            if last {
                return;
            }
            if !self.required {
                thread::sleep(BATCH);
            }
            thread::park();
        }
    }

    /// Leaves the batch empty.
    fn write_batch(&self, output: &mut Output<File>, batch: &mut Batch) {
        let mut unwritten = batch.lines.as_slice();
        if let Err(error) = output.write(&mut unwritten) {
            let records = memchr::memchr_iter(b'\n', unwritten).count() as u64;
            self.lost.inc_by(records);
            if crate::base::may_warn() {
                tracing::error!(%error, records, "cannot write to the audit log");
            }
        }
        let written = batch.lines.len() - unwritten.len();
        for (_, sender) in batch.waiting.drain(..).filter(|(end, _)| *end <= written) {
            sender.send(()).ok();
        }
        batch.lines.clear();
        batch.lines.shrink_to(256 << 10);
    }
}

struct Output<W> {
    out: W,
    /// A write stopped in the middle of a line. The next record must not be joined to it.
    is_torn: bool,
}

impl<W: Write> Output<W> {
    /// Writes whole lines. After an error, `lines` is what was not written.
    fn write(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        if self.is_torn && !lines.is_empty() {
            self.out.write_all(b"\n")?;
            self.is_torn = false;
        }
        while !lines.is_empty() {
            match self.out.write(lines) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(count) => {
                    let (written, rest) = lines.split_at(count);
                    (self.is_torn, *lines) = (!written.ends_with(b"\n"), rest);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Output<File> {
    fn reopen(&mut self, path: &Path) {
        match open_file(path) {
            Ok(file) => {
                self.is_torn &= file.metadata().is_ok_and(|metadata| metadata.len() > 0);
                self.out = file;
                tracing::info!(path = %path.display(), "reopened the audit log");
            }
            Err(error) => {
                tracing::error!(path = %path.display(), %error, "cannot reopen the audit log; keeping the old file");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_after_a_torn_one_starts_on_a_line_of_its_own() {
        let (mut small, mut large) = ([0_u8; 6], [0_u8; 7]);
        let (mut output, mut lines) = (Output { out: small.as_mut_slice(), is_torn: false }, b"one\ntwo\n".as_slice());
        assert!(output.write(&mut lines).is_err());
        assert_eq!(lines, b"o\n");
        output.out = large.as_mut_slice();
        output.write(&mut b"three\n".as_slice()).unwrap();
        assert_eq!((&small, &large), (b"one\ntw", b"\nthree\n"));
    }
}
