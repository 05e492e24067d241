//! An agent behind HTTP.

mod args;
mod calls;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, StatusCode, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use serde::de::DeserializeOwned;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

pub(crate) use self::args::ClientArgs;
use crate::api::{ApiError, ApiResult, ErrorBody, ErrorCode};

/// On top of the time that a call asks the agent to wait.
const TIMEOUT: Duration = Duration::from_secs(30);
/// Well below the agent's, so that a request is never sent on a connection that it is just closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest answer is a task's output with the longest record.
const ANSWER_BYTES_MAX: usize = 2 * crate::api::RECORD_BYTES_MAX;

#[derive(Clone)]
pub(crate) struct Client {
    url: String,
    authorization: Option<HeaderValue>,
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
}

struct Answer {
    status: StatusCode,
    body: Bytes,
}

impl Client {
    /// A URL without a scheme is taken as `http`.
    pub(crate) fn new(url: &str, token: Option<&str>, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let url = if url.contains("://") { url.trim_end_matches('/').to_owned() } else { format!("http://{url}") };
        let is_web = url
            .parse::<Uri>()
            .is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some());
        ensure!(is_web, "{url:?} is not an agent's URL; give one like http://127.0.0.1:8090");
        let header = |token: &str| {
            HeaderValue::try_from(format!("Bearer {token}")).context("the token must be one line of ASCII")
        };
        let mut authorization = token.map(header).transpose()?;
        authorization.iter_mut().for_each(|value| value.set_sensitive(true));

        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        // The system's authorities take a while to read.
        #[allow(deprecated, reason = "no handshake uses it, so its provider does not matter")]
        let trust_nobody =
            || ClientConfig::builder().with_root_certificates(RootCertStore::empty()).with_no_client_auth();
        let tls = if url.starts_with("https") { crate::tls::http_client(ca_file)? } else { trust_nobody() };
        let tls = HttpsConnectorBuilder::new().with_tls_config(tls);
        let connector = tls.https_or_http().enable_http1().wrap_connector(tcp);
        let http = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build(connector);
        Ok(Self { url, authorization, http })
    }

    pub(crate) fn url(&self) -> &str {
        &self.url
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: &str) -> ApiResult<T> {
        self.json(&self.call(Method::GET, path, Bytes::new(), Duration::ZERO).await?)
    }

    async fn call(&self, method: Method, path: &str, body: Bytes, wait: Duration) -> ApiResult<Answer> {
        let exchange = async {
            let mut request = Request::builder()
                .method(method)
                .uri(format!("{}{path}", self.url))
                .header(CONTENT_TYPE, "application/json");
            if let Some(authorization) = &self.authorization {
                request = request.header(AUTHORIZATION, authorization);
            }
            let (head, body) = self.http.request(request.body(Full::new(body))?).await?.into_parts();
            let body = Limited::new(body, ANSWER_BYTES_MAX).collect().await.map_err(anyhow::Error::from_boxed)?;
            anyhow::Ok(Answer { status: head.status, body: body.to_bytes() })
        };
        let answer =
            tokio::time::timeout(wait + TIMEOUT, exchange).await.context("no answer in time").flatten().map_err(
                |error| {
                    ApiError::new(
                        ErrorCode::Unreachable,
                        format!("cannot reach the agent at {}: {}", self.url, error.root_cause()),
                    )
                },
            )?;
        if answer.status.is_success() { Ok(answer) } else { Err(self.json::<ErrorBody>(&answer)?.error) }
    }

    fn json<T: DeserializeOwned>(&self, answer: &Answer) -> ApiResult<T> {
        serde_json::from_slice(&answer.body).map_err(|error| {
            let message =
                format!("{} does not answer as a Penstock agent does (status {}; {error})", self.url, answer.status);
            ApiError::new(ErrorCode::Internal, message)
        })
    }
}
