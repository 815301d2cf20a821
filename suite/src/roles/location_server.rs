//! The server behind a location reference. A core or a PSAP may fetch the position from it by HELD (RFC 6753).

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

use super::{Abort, Endpoint, FlowResult};
use crate::ims::location;
use crate::stack::unique;

const MAX_REQUEST: u64 = 64 * 1024;
const TIMEOUT: Duration = Duration::from_secs(2);

/// Serves until it is dropped.
pub struct LocationServer {
    pub uri: String,
    task: AbortHandle,
}

/// The position as a PIDF-LO for a client that asks for one by GET, and in a HELD response for any other.
async fn answer(mut stream: TcpStream, entity: &str) -> io::Result<()> {
    let (reader, mut writer) = stream.split();
    let (mut reader, mut head) = (BufReader::new(reader.take(MAX_REQUEST)), String::new());
    while reader.read_line(&mut head).await? > "\r\n".len() {}
    let head = head.to_ascii_lowercase();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok());
    reader.take(length.unwrap_or(0)).read_to_end(&mut Vec::new()).await?;

    let presence = location::presence(entity, &location::TEST_POSITION.circle());
    let (media_type, body) = if head.starts_with("get ") && head.contains(location::MEDIA_TYPE) {
        (location::MEDIA_TYPE, presence)
    } else {
        let held =
            format!("<locationResponse xmlns=\"urn:ietf:params:xml:ns:geopriv:held\">{presence}</locationResponse>");
        ("application/held+xml", held)
    };
    let fields = format!("Content-Type: {media_type}\r\nContent-Length: {}\r\nConnection: close", body.len());
    writer.write_all(format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{body}").as_bytes()).await
}

impl LocationServer {
    /// Listens on the address of this role.
    pub async fn open(beside: &Endpoint) -> FlowResult<Self> {
        let (context, ip) = (&beside.context, beside.driver.local().ip());
        let cannot_listen = |error| Abort::StopRun(format!("the location server cannot listen on {ip}: {error}"));
        let listener = TcpListener::bind(SocketAddr::new(ip, 0)).await.map_err(cannot_listen)?;
        let (name, guard) = (unique(), context.lab.guard());
        let port = listener.local_addr().map_err(cannot_listen)?.port();
        let uri = format!("http://{}/{name}", SocketAddr::new(beside.address.ip(), port));
        let entity = format!("pres:{name}@{}", context.lab.domain);
        let serve = async move {
            while let Ok((stream, client)) = listener.accept().await {
                if guard.allows(client.ip()) {
                    tracing::info!("{client} fetches the location");
                    // A client that gives up is none of a case's concern.
                    let _ = tokio::time::timeout(TIMEOUT, answer(stream, &entity)).await;
                }
            }
        };
        Ok(Self { uri, task: tokio::task::spawn_local(serve).abort_handle() })
    }
}

impl Drop for LocationServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;
    use crate::ims::location::Pidf;
    use crate::lab::Lab;
    use crate::roles::RunContext;
    use crate::stack::block_on;
    use crate::trace::Role;

    #[rstest]
    #[case("GET / HTTP/1.1\r\nAccept: application/pidf+xml\r\n\r\n", "application/pidf+xml")]
    #[case("POST / HTTP/1.1\r\nContent-Length: 18\r\n\r\n<locationRequest/>", "application/held+xml")]
    fn a_reference_leads_to_the_position(#[case] request: &str, #[case] media_type: &str) {
        let response = block_on(async {
            let context = RunContext::new(Lab::minimal(""), Role::Core);
            let address = ([127, 0, 0, 1], 0).into();
            let endpoint = Endpoint::open(&context, Role::Psap, address, address, &context.lab.psap).unwrap();
            let server = LocationServer::open(&endpoint).await.unwrap();
            let mut stream = TcpStream::connect(server.uri.split('/').nth(2).unwrap()).await.unwrap();
            let mut response = String::new();
            stream.write_all(request.as_bytes()).await.unwrap();
            stream.read_to_string(&mut response).await.unwrap();
            response
        });
        let response = response.unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        assert!(head.contains(media_type));
        assert_eq!(Pidf::parse(body.as_bytes()).unwrap().places[0].to_string(), "Circle 10.5 -30.25 45");
    }
}
