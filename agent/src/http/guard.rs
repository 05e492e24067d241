//! Who may ask what. The API can start programs, so this stands before every route.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, header, request::Parts};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::server::CLIENT_TIMEOUT;
use crate::api::{ApiError, ApiResult, ErrorCode};

/// Room for a deployment with tens of thousands of channels and its restored items.
const BODY_BYTES_MAX: usize = 32 << 20;

const HEADERS: [(header::HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(crate) struct Access {
    pub(crate) token: String,
    /// Whether only this host can connect, so that reading needs no token.
    pub(crate) loopback: bool,
    /// The names by which the agent may be addressed, besides `localhost` and IP addresses.
    pub(crate) hosts: Vec<String>,
}

pub(super) async fn guard(State(access): State<Arc<Access>>, request: Request, next: Next) -> Response {
    let mut response = match admit(&access, request).await {
        Ok(request) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    response.headers_mut().extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

pub(super) async fn same_site(State(access): State<Arc<Access>>, request: Request, next: Next) -> ApiResult<Response> {
    let (head, body) = request.into_parts();
    access.check_site(&head)?;
    Ok(next.run(Request::from_parts(head, body)).await)
}

async fn admit(access: &Access, request: Request) -> ApiResult<Request> {
    let (head, body) = request.into_parts();
    access.check_site(&head)?;
    access.check_token(&head)?;
    // Only the holder of the token gets to make the agent buffer anything.
    if is_read(&head) {
        return Ok(Request::from_parts(head, Body::empty()));
    }
    let too_large = || {
        ApiError::new(
            ErrorCode::TooLarge,
            format!("the body is cut short, or above the limit of {BODY_BYTES_MAX} bytes"),
        )
    };
    if body.size_hint().lower() > BODY_BYTES_MAX as u64 {
        return Err(too_large());
    }
    let too_slow = |_| ApiError::new(ErrorCode::Invalid, "the body did not arrive in time");
    let body =
        tokio::time::timeout(CLIENT_TIMEOUT, axum::body::to_bytes(body, BODY_BYTES_MAX)).await.map_err(too_slow)?;
    Ok(Request::from_parts(head, body.map_err(|_| too_large())?.into()))
}

fn is_read(head: &Parts) -> bool {
    head.method == Method::GET || head.method == Method::HEAD
}

impl Access {
    /// A web page can make a browser send requests here: from its own origin, or under a name of its own
    /// that it has pointed at this address.
    fn check_site(&self, head: &Parts) -> ApiResult<()> {
        let text = |name| head.headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        let refuse = |message: String| Err(ApiError::new(ErrorCode::Forbidden, message));
        let host = text(header::HOST);
        let is_own = |host: &str| {
            let Ok(authority) = host.parse::<Authority>() else { return false };
            let name = authority.host();
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || self.hosts.iter().map(String::as_str).chain(["localhost"]).any(|own| own.eq_ignore_ascii_case(name))
        };
        if let Some(host) = host.filter(|host| !is_own(host)) {
            return refuse(format!("{host:?} is not a name of this agent; add it to penstock.http.allowed-hosts"));
        }
        match text(header::ORIGIN) {
            Some(origin) if host.is_none() || origin.split_once("://").map(|(_, site)| site) != host => {
                refuse(format!("requests from the web page {origin:?} are refused"))
            }
            _ => Ok(()),
        }
    }

    fn check_token(&self, head: &Parts) -> ApiResult<()> {
        let path = head.uri.path();
        // Reading a task's output consumes it.
        let is_open = is_read(head) && (!path.starts_with("/v1/") || (self.loopback && !path.ends_with("/stdout")));
        let given = head.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let is_right = |(scheme, token): (&str, &str)| {
            scheme.eq_ignore_ascii_case("bearer") && bool::from(token.trim().as_bytes().ct_eq(self.token.as_bytes()))
        };
        if is_open || given.is_some_and(is_right) {
            return Ok(());
        }
        let message =
            "the token is missing or wrong; send the agent's as `Authorization: Bearer`, or give --token-file";
        Err(ApiError::new(ErrorCode::Unauthorized, message))
    }
}
