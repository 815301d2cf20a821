//! The reference handset's control port: one command a connection, and `ok` or `error` before the answer.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use clap::ValueEnum;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::Phone;

const MAX_COMMAND: u64 = 64 * 1024;
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Verb {
    Prepare,
    Dial,
    HangUp,
    CsAttempts,
}

/// Sends one command, and returns the handset's answer.
pub fn send(address: SocketAddr, verb: Verb, argument: &str) -> io::Result<String> {
    if !address.ip().is_loopback() {
        return Err(io::Error::other("the reference handset is on loopback"));
    }
    let (mut stream, mut answer) = (TcpStream::connect_timeout(&address, PATIENCE)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    let name = verb.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default();
    stream.write_all(format!("{name} {argument}").as_bytes())?;
    stream.shutdown(Shutdown::Write)?;
    stream.take(MAX_COMMAND).read_to_string(&mut answer)?;
    answer.strip_prefix("ok ").map(str::to_owned).ok_or_else(|| io::Error::other(answer.clone()))
}

async fn obey(phone: &mut Rc<Phone>, command: &str) -> Result<String, String> {
    let (verb, argument) = command.split_once(' ').unwrap_or((command, ""));
    match Verb::from_str(verb, true)? {
        Verb::Prepare => {
            let conditions = serde_json::from_str(argument).map_err(|error| format!("bad conditions: {error}"))?;
            phone.tasks.borrow_mut().abort_all();
            *phone = Phone::new(&phone.site.lab, phone.fault, conditions);
            phone.power_on().await.map_err(|halt| halt.reason().to_owned())?;
        }
        Verb::Dial => phone.spawn(phone.clone().dial(argument.parse()?)),
        Verb::HangUp => phone.hang_up(),
        Verb::CsAttempts => {
            return Ok(phone.cs_attempts.borrow().iter().map(|attempt| format!("{attempt}\n")).collect());
        }
    }
    Ok(String::new())
}

pub async fn serve(listener: TcpListener, mut phone: Rc<Phone>) {
    while let Ok((mut stream, _)) = listener.accept().await {
        let mut command = String::new();
        let read = tokio::time::timeout(PATIENCE, (&mut stream).take(MAX_COMMAND).read_to_string(&mut command)).await;
        if read.is_ok_and(|length| length.is_ok()) {
            let answer = obey(&mut phone, &command)
                .await
                .map_or_else(|error| format!("error: {error}"), |text| format!("ok {text}"));
            // The hook may have been ended meanwhile.
            let _ = stream.write_all(answer.as_bytes()).await;
        }
    }
}
