//! Getting audit records out. Workers append to buffers of their own, and one thread writes them, so a slow disk
//! delays no request. What cannot be kept is counted and logged.

use std::{
    fs::OpenOptions,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread::{self, JoinHandle, Thread},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

/// For each worker.
const MAX_PENDING_BYTES: usize = 16 << 20;
/// Under load, records are written this often; a lone record is written at once.
const BATCH: Duration = Duration::from_millis(10);

thread_local! {
    static THREAD_NUMBER: usize = crate::base::serial() as usize;
}

pub struct AuditLog {
    queue: Arc<Queue>,
    writer: Thread,
    handle: Mutex<Option<JoinHandle<()>>>,
}

struct Queue {
    buffers: Vec<Mutex<Vec<u8>>>,
    overflowed: AtomicU64,
    lost: Counter,
    closing: AtomicBool,
}

impl AuditLog {
    /// `destination` is a path, `-` or `off`.
    pub fn open(destination: &str, workers: usize, lost: Counter) -> io::Result<Option<Self>> {
        let out: Box<dyn Write + Send> = match destination {
            "off" => return Ok(None),
            "-" => Box::new(io::stdout()),
            path => Box::new(OpenOptions::new().append(true).create(true).mode(0o640).open(path)?),
        };
        let buffers = (0..2 * workers).map(|_| Mutex::default()).collect();
        let queue = Arc::new(Queue { buffers, overflowed: 0.into(), lost, closing: false.into() });
        let handle = thread::Builder::new().name("audit".into()).spawn({
            let queue = queue.clone();
            move || queue.write_to(out)
        })?;
        Ok(Some(Self { queue, writer: handle.thread().clone(), handle: Some(handle).into() }))
    }

    /// `write` appends one line, without its ending.
    pub fn append(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let buffers = &self.queue.buffers;
        let Some(buffer) = buffers.get(THREAD_NUMBER.with(|number| number % buffers.len())) else { return };
        let mut buffer = buffer.lock();
        let first = buffer.is_empty();
        if buffer.len() >= MAX_PENDING_BYTES {
            self.queue.lost.inc();
            if self.queue.overflowed.fetch_add(1, Ordering::Relaxed) == 0 {
                tracing::error!("the audit log is not keeping up; records are being lost");
            }
            return;
        }
        write(&mut buffer);
        buffer.push(b'\n');
        drop(buffer);
        if first {
            self.writer.unpark();
        }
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

impl Queue {
    fn write_to(&self, mut out: impl Write) {
        let mut batch = Vec::new();
        loop {
            let last = self.closing.load(Ordering::Acquire);
            for buffer in &self.buffers {
                std::mem::swap(&mut batch, &mut buffer.lock());
                if let Err(error) = out.write_all(&batch).and_then(|()| out.flush()) {
                    let records = memchr::memchr_iter(b'\n', &batch).count() as u64;
                    self.lost.inc_by(records);
                    if records > 0 && crate::base::may_warn() {
                        tracing::error!(%error, records, "cannot write to the audit log");
                    }
                }
                batch.clear();
                batch.shrink_to(256 << 10);
            }
            if let records @ 1.. = self.overflowed.swap(0, Ordering::Relaxed) {
                tracing::error!(records, "audit records were lost while the log was not keeping up");
            }
            if last {
                return;
            }
            thread::sleep(BATCH);
            thread::park();
        }
    }
}
