//! The agent as an HTTP server. `server` owns connections, `guard` decides who may ask what, and `routes`
//! turns requests into calls on the worker.

mod debloat;
mod guard;
mod page;
mod routes;
mod served;
mod server;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

pub(crate) use self::guard::Access;
pub(crate) use self::routes::{metrics_only, openapi, router};
pub(crate) use self::served::Served;
pub(crate) use self::server::{listen, serve};
use crate::api::{ApiError, ErrorBody, ErrorCode};

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = match self.code {
            ErrorCode::Invalid | ErrorCode::NeverFits => StatusCode::UNPROCESSABLE_ENTITY,
            ErrorCode::Insufficient | ErrorCode::Conflict => StatusCode::CONFLICT,
            ErrorCode::NotFound => StatusCode::NOT_FOUND,
            ErrorCode::Unauthorized => StatusCode::UNAUTHORIZED,
            ErrorCode::Forbidden => StatusCode::FORBIDDEN,
            ErrorCode::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorCode::Unavailable | ErrorCode::Unreachable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorCode::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let challenge = (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, Json(ErrorBody { error: self })).into_response()
    }
}
