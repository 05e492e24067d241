//! An agent behind HTTP.

mod args;
mod calls;
mod server;

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use hyper::Method;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use serde::de::DeserializeOwned;

pub(crate) use self::args::ClientArgs;
pub(crate) use self::server::{Answer, Server};
use crate::api::{ApiError, ApiResult, ErrorBody, ErrorCode};

#[derive(Clone)]
pub(crate) struct Client(Server);

impl Client {
    pub(crate) fn new(url: &str, token: Option<&str>, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let mut server = Server::new(url, ca_file, "an agent's URL; give one like http://127.0.0.1:8090")?;
        server.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        if let Some(token) = token {
            let mut bearer =
                HeaderValue::try_from(format!("Bearer {token}")).context("the token must be one line of ASCII")?;
            bearer.set_sensitive(true);
            server.headers.insert(AUTHORIZATION, bearer);
        }
        Ok(Self(server))
    }

    pub(crate) fn url(&self) -> &str {
        &self.0.url
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: &str) -> ApiResult<T> {
        self.json(&self.call(Method::GET, path, Bytes::new(), Duration::ZERO).await?)
    }

    async fn call(&self, method: Method, path: &str, body: Bytes, wait: Duration) -> ApiResult<Answer> {
        let answer = self.0.ask(method, path, body, wait).await.map_err(|error| {
            let message = format!("cannot reach the agent at {}: {}", self.url(), error.root_cause());
            ApiError::new(ErrorCode::Unreachable, message)
        })?;
        if answer.status.is_success() { Ok(answer) } else { Err(self.json::<ErrorBody>(&answer)?.error) }
    }

    fn json<T: DeserializeOwned>(&self, answer: &Answer) -> ApiResult<T> {
        serde_json::from_slice(&answer.body).map_err(|error| {
            let message =
                format!("{} does not answer as a Penstock agent does (status {}; {error})", self.url(), answer.status);
            ApiError::new(ErrorCode::Internal, message)
        })
    }
}
