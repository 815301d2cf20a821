//! A reference target's control port: each connection carries one command, and its answer starts with `ok` or `error`.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use clap::ValueEnum;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::AbortHandle;

const MAX_COMMAND: u64 = 64 * 1024;
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Verb {
    Prepare,
    Dial,
    HangUp,
    CsAttempts,
    Change,
    TypeText,
    Restart,
}

/// Sends one command, and returns the target's answer.
pub fn send(address: SocketAddr, verb: Verb, argument: &str) -> io::Result<String> {
    if !address.ip().is_loopback() {
        return Err(io::Error::other("a reference target is on loopback"));
    }
    let (mut stream, mut answer) = (TcpStream::connect_timeout(&address, TIMEOUT)?, String::new());
    stream.set_read_timeout(Some(TIMEOUT))?;
    let name = verb.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default();
    stream.write_all(format!("{name} {argument}").as_bytes())?;
    stream.shutdown(Shutdown::Write)?;
    stream.take(MAX_COMMAND).read_to_string(&mut answer)?;
    answer.strip_prefix("ok ").map(str::to_owned).ok_or_else(|| io::Error::other(answer.clone()))
}

/// Serves until it is dropped.
pub struct Control {
    pub address: SocketAddr,
    task: AbortHandle,
}

/// The start of a hook's argument list in a lab file. The hook runs this program again.
pub fn hook(listener: &TcpListener) -> io::Result<String> {
    let program = toml::Value::from(std::env::current_exe()?.to_string_lossy().into_owned());
    Ok(format!("{program}, \"control\", \"{}\"", listener.local_addr()?))
}

pub fn listen(ip: IpAddr) -> io::Result<TcpListener> {
    TcpListener::bind((ip, 0)).and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
}

impl Control {
    pub fn start(
        listener: TcpListener,
        mut obey: impl AsyncFnMut(Verb, String) -> Result<String, String> + 'static,
    ) -> io::Result<Self> {
        let (address, listener) = (listener.local_addr()?, tokio::net::TcpListener::from_std(listener)?);
        let serve = async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                let mut command = String::new();
                let read =
                    tokio::time::timeout(TIMEOUT, (&mut stream).take(MAX_COMMAND).read_to_string(&mut command)).await;
                if read.is_err() {
                    command.clear();
                }
                let (verb, argument) = command.split_once(' ').unwrap_or_default();
                let answer = match Verb::from_str(verb, true) {
                    Ok(verb) => obey(verb, argument.to_owned()).await,
                    Err(error) => Err(error),
                };
                let answer = answer.map_or_else(|error| format!("error: {error}"), |text| format!("ok {text}"));
                // The hook may have been ended meanwhile.
                let _ = stream.write_all(answer.as_bytes()).await;
            }
        };
        Ok(Self { address, task: tokio::task::spawn_local(serve).abort_handle() })
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        self.task.abort();
    }
}
