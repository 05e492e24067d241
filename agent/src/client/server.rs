//! Requests to one HTTP server, bounded in time and size.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{HeaderMap, Method, Request, StatusCode, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

/// On top of the time that a call asks the server to wait.
const TIMEOUT: Duration = Duration::from_secs(30);
/// Well below an agent's, so that a request is never sent on a connection that it is just closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest answer is a task's output with the longest record.
const ANSWER_BYTES_MAX: usize = 2 * crate::api::RECORD_BYTES_MAX;

#[derive(Clone)]
pub(crate) struct Server {
    pub(crate) url: String,
    /// Sent with every request.
    pub(super) headers: HeaderMap,
    http: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    pub(crate) body: Bytes,
}

impl Server {
    /// A URL without a scheme is taken as `http`. One that is no URL is said not to be `expected`.
    pub(crate) fn new(url: &str, ca_file: Option<&Path>, expected: &str) -> Result<Self> {
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let is_web = |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some();
        ensure!(url.parse().is_ok_and(is_web) && !url.contains(['#', '?']), "{url:?} is not {expected}");

        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        // The system's authorities take a while to read.
        #[allow(deprecated, reason = "no handshake uses it, so its provider does not matter")]
        let trust_nobody =
            || ClientConfig::builder().with_root_certificates(RootCertStore::empty()).with_no_client_auth();
        let tls = if url.starts_with("https") { crate::tls::http_client(ca_file)? } else { trust_nobody() };
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1();
        let http = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build(connector.wrap_connector(tcp));
        Ok(Self { url: url.trim_end_matches('/').to_owned(), headers: HeaderMap::new(), http })
    }

    /// An error means that no answer came.
    pub(crate) async fn ask(&self, method: Method, path: &str, body: Bytes, wait: Duration) -> Result<Answer> {
        let exchange = async {
            let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
            let mut request = request.body(Full::new(body))?;
            request.headers_mut().clone_from(&self.headers);
            let (head, body) = self.http.request(request).await?.into_parts();
            let body = Limited::new(body, ANSWER_BYTES_MAX).collect().await.map_err(anyhow::Error::from_boxed)?;
            Ok(Answer { status: head.status, body: body.to_bytes() })
        };
        tokio::time::timeout(wait + TIMEOUT, exchange).await.context("no answer in time").flatten()
    }
}
