//! Accepts connections, and bounds what slow or idle ones can hold.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

/// A driver holds one for each task that prints. Further clients wait in the kernel's queue.
const CONNECTIONS_MAX: usize = 4096;
/// For a handshake, for the next request's head, for its body, and for a client to take an answer.
pub(super) const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);
const HEAD_BYTES_MAX: usize = 64 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(CONNECTIONS_MAX as u32)
}

pub(crate) async fn serve(listener: TcpListener, router: Router, tls: Option<Arc<ServerConfig>>) {
    let connections = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(permit) = connections.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((socket, peer)) => {
                let (router, tls) = (router.clone(), tls.clone());
                tokio::spawn(async move {
                    if let Err(error) = connection(socket, router, tls).await {
                        tracing::debug!(%peer, %error, "an HTTP connection ended");
                    }
                    drop(permit);
                });
            }
            // Most likely out of descriptors, which passes.
            Err(error) => {
                tracing::debug!(%error, "cannot accept an HTTP connection now");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn connection(socket: TcpStream, router: Router, tls: Option<Arc<ServerConfig>>) -> anyhow::Result<()> {
    socket.set_nodelay(true)?;
    socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(CLIENT_TIMEOUT))?;
    match tls {
        Some(tls) => {
            answer(tokio::time::timeout(CLIENT_TIMEOUT, TlsAcceptor::from(tls).accept(socket)).await??, router).await
        }
        None => answer(socket, router).await,
    }
}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) -> anyhow::Result<()> {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT).max_buf_size(HEAD_BYTES_MAX);
    Ok(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)).await?)
}
