//! One TCP connection of the system's, as a task with bounded buffers.

use std::io;
use std::net::SocketAddr;
use std::rc::Weak;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::sockets::stream_socket;
use crate::sip::Message;
use crate::sip::stream::{Framer, Piece};

/// The most messages that wait to be written.
const MAX_WAITING: usize = 2000;
const CONNECT_LIMIT: Duration = Duration::from_secs(3);
/// A peer that takes nothing for this long has its connection closed.
const STALL_LIMIT: Duration = Duration::from_secs(32);
/// The pause between two segments of one message, so that the peer reads them apart.
const PAUSE: Duration = Duration::from_millis(10);

/// The driver that a connection belongs to.
pub trait Owner {
    fn on_written(&self, remote: SocketAddr, message: &Arc<Message>);
    /// `was_reassembled` says that the message took more than one read.
    fn on_read(&self, remote: SocketAddr, message: Message, was_reassembled: bool);
    fn on_ping(&self, remote: SocketAddr);
    fn on_end(&self, remote: SocketAddr, was_refused: bool);
}

/// Stands between a driver and a connection that carries one message. Its end loses none of the driver's other messages.
pub struct Apart(pub Weak<dyn Owner>);

impl Owner for Apart {
    fn on_written(&self, remote: SocketAddr, message: &Arc<Message>) {
        if let Some(driver) = self.0.upgrade() {
            driver.on_written(remote, message);
        }
    }

    fn on_read(&self, remote: SocketAddr, message: Message, was_reassembled: bool) {
        if let Some(driver) = self.0.upgrade() {
            driver.on_read(remote, message, was_reassembled);
        }
    }

    fn on_ping(&self, _: SocketAddr) {}

    fn on_end(&self, _: SocketAddr, _: bool) {}
}

/// Something to write.
struct Job {
    /// `None` for a keep-alive.
    message: Option<Arc<Message>>,
    segments: Vec<Vec<u8>>,
}

impl Job {
    fn keep_alive(bytes: &[u8]) -> Self {
        Self { message: None, segments: vec![bytes.to_vec()] }
    }
}

/// It is closed when it is dropped.
pub struct Connection {
    queue: mpsc::Sender<Job>,
    task: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Connects from the port that we listen on if possible, because a core may know a UE by its port.
async fn connect(local: SocketAddr, remote: SocketAddr) -> io::Result<TcpStream> {
    let from = async |local| TcpSocket::from_std_stream(stream_socket(local, true)?.into()).connect(remote).await;
    match from(local).await {
        Err(error) if matches!(error.kind(), io::ErrorKind::AddrInUse | io::ErrorKind::AddrNotAvailable) => {
            from(SocketAddr::new(local.ip(), 0)).await
        }
        result => result,
    }
}

impl Connection {
    /// Makes a connection from `local`, unless `accepted` is one already.
    pub fn start(owner: Weak<dyn Owner>, local: SocketAddr, remote: SocketAddr, accepted: Option<TcpStream>) -> Self {
        let (queue, jobs) = mpsc::channel(MAX_WAITING);
        let pongs = queue.clone();
        let run = async move {
            let stream = match accepted {
                None => timeout(CONNECT_LIMIT, connect(local, remote)).await.ok().and_then(Result::ok),
                accepted => accepted,
            };
            let was_refused = stream.is_none();
            if let Some(stream) = stream {
                serve(stream, remote, &owner, jobs, pongs).await;
            }
            owner.upgrade()?.on_end(remote, was_refused);
            Some(())
        };
        Self { queue, task: tokio::task::spawn_local(run).abort_handle() }
    }

    pub fn ping(&self) {
        let _ = self.queue.try_send(Job::keep_alive(b"\r\n\r\n"));
    }

    /// A message that finds the queue full counts as lost.
    pub fn send(&self, message: Arc<Message>, segments: Vec<Vec<u8>>) {
        let _ = self.queue.try_send(Job { message: Some(message), segments });
    }
}

/// Reads and writes until either direction ends.
async fn serve(
    mut stream: TcpStream,
    remote: SocketAddr,
    owner: &Weak<dyn Owner>,
    mut jobs: mpsc::Receiver<Job>,
    pongs: mpsc::Sender<Job>,
) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let (mut reader, mut writer) = stream.split();
    let write = async {
        loop {
            let Job { message, segments } = jobs.recv().await?;
            if let (Some(message), Some(owner)) = (&message, owner.upgrade()) {
                owner.on_written(remote, message);
            }
            for (at, segment) in segments.iter().filter(|segment| !segment.is_empty()).enumerate() {
                if at > 0 {
                    tokio::time::sleep(PAUSE).await;
                }
                timeout(STALL_LIMIT, writer.write_all(segment)).await.ok()?.ok()?;
            }
        }
    };
    let read = async {
        let (mut framer, mut buffer) = (Framer::default(), vec![0; 16 * 1024]);
        loop {
            let length = reader.read(&mut buffer).await.ok().filter(|length| *length > 0)?;
            let mut was_reassembled = !framer.rest().is_empty();
            framer.push(&buffer[..length]);
            while let Some(piece) = framer.pop() {
                let message = match piece {
                    Piece::Ping => {
                        owner.upgrade()?.on_ping(remote);
                        let _ = pongs.try_send(Job::keep_alive(b"\r\n"));
                        continue;
                    }
                    Piece::Message(message) => message,
                    Piece::Garbage(bytes) => Message::parse(bytes),
                };
                owner.upgrade()?.on_read(remote, message, was_reassembled);
                // Only the first message of a read can have begun in an earlier one.
                was_reassembled = false;
            }
        }
    };
    tokio::select! { biased; end = write => end, end = read => end }
}
