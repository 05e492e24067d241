//! Each route with its description. The first line of a handler's comment is its summary in OpenAPI.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::{Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use axum::{Json, Router, middleware};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::{IntoParams, OpenApi};

use super::Served;
use super::debloat::Debloat;
use super::guard::{Access, guard, same_site};
use crate::api::*;
use crate::worker::Worker;

type Agent = State<Arc<Worker>>;
type Id = Result<Path<String>, PathRejection>;
type Params<T> = Result<Query<T>, QueryRejection>;

pub(crate) fn router(served: Served, access: Access) -> Router {
    let no_route = |method: Method, uri: Uri| async move {
        ApiError::new(ErrorCode::NotFound, format!("there is no route {method} {}; see /v1/openapi.json", uri.path()))
    };
    super::page::router()
        .route("/v1/info", get(info))
        .route("/v1/resources", get(resources))
        .route("/v1/overview", get(overview))
        .route("/v1/slots", get(slots))
        .route("/v1/slots/{id}", get(slot).put(put_slot).delete(free_slot))
        .route("/v1/leases", post(renew_leases))
        .route("/v1/tasks", get(tasks))
        .route("/v1/tasks/{id}", put(deploy).delete(remove_task))
        .route("/v1/tasks/{id}/commands", post(command))
        .route("/v1/tasks/{id}/stdout", get(read_stdout))
        .route("/v1/tasks/{id}/stdin", put(write_stdin))
        .route("/v1/partitions", get(partitions))
        .route("/v1/partitions/{id}", delete(release_partition))
        .route("/v1/events", get(events))
        .route("/v1/debloat", get(debloat).put(set_debloat))
        .route("/v1/openapi.json", get(async || Json(openapi())))
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .fallback(no_route)
        .method_not_allowed_fallback(async move |method, uri| {
            (StatusCode::METHOD_NOT_ALLOWED, no_route(method, uri).await)
        })
        .layer(DefaultBodyLimit::disable())
        .layer(middleware::from_fn_with_state(Arc::new(access), guard))
        .with_state(served)
}

/// Flink's reporter answers at `/` too. Off loopback the metrics are public, under whatever name Prometheus uses.
pub(crate) fn metrics_only(served: Served, access: Access) -> Router {
    let router = Router::new().route("/", get(metrics)).route("/metrics", get(metrics)).with_state(served);
    if access.loopback { router.layer(middleware::from_fn_with_state(Arc::new(access), same_site)) } else { router }
}

pub(crate) fn openapi() -> utoipa::openapi::OpenApi {
    #[derive(OpenApi)]
    #[openapi(
        info(title = "Penstock agent", description = "Every error has the body `ErrorBody`."),
        security(("token" = [])),
        components(schemas(ErrorBody)),
        paths(
            info, resources, overview, slots, slot, put_slot, free_slot, renew_leases, tasks, deploy, remove_task, command,
            read_stdout, write_stdin, partitions, release_partition, events, debloat, set_debloat, metrics, healthz, readyz
        )
    )]
    struct Description;
    let mut description = Description::openapi();
    let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("token", scheme);
    description
}

fn invalid(error: impl std::fmt::Display) -> ApiError {
    ApiError::new(ErrorCode::Invalid, error.to_string())
}

/// No body counts as an empty object.
fn parse<T: DeserializeOwned>(body: &[u8]) -> ApiResult<T> {
    serde_json::from_slice(if body.is_empty() { b"{}" } else { body })
        .map_err(|error| invalid(format_args!("the body is not valid: {error}")))
}

fn created<T: Serialize>(put: Put<T>) -> Response {
    (if put.created { StatusCode::CREATED } else { StatusCode::OK }, Json(put.value)).into_response()
}

fn done((): ()) -> StatusCode {
    StatusCode::NO_CONTENT
}

/// Who the agent is
#[utoipa::path(get, path = "/v1/info", responses((status = 200, body = AgentInfo)))]
async fn info(State(agent): Agent) -> ApiResult<Json<AgentInfo>> {
    agent.info().await.map(Json)
}

/// Total and free resources, and the default slot
#[utoipa::path(get, path = "/v1/resources", responses((status = 200, body = Resources)))]
async fn resources(State(agent): Agent) -> ApiResult<Json<Resources>> {
    agent.resources().await.map(Json)
}

/// All that the page and `penstock status` show
#[utoipa::path(get, path = "/v1/overview", responses((status = 200, body = Overview)))]
async fn overview(State(served): State<Served>) -> ApiResult<Response> {
    served.survey(|agent, _| Json(agent.overview()).into_response()).await
}

/// All slots
#[utoipa::path(get, path = "/v1/slots", responses((status = 200, body = Vec<SlotInfo>)))]
async fn slots(State(agent): Agent) -> ApiResult<Json<Vec<SlotInfo>>> {
    agent.slots().await.map(Json)
}

/// One slot
#[utoipa::path(get, path = "/v1/slots/{id}", params(("id" = String, Path)), responses((status = 200, body = SlotInfo)))]
async fn slot(State(agent): Agent, id: Id) -> ApiResult<Json<SlotInfo>> {
    agent.slot(&id.map_err(invalid)?).map(Json)
}

/// Cut a slot, or renew its lease
#[utoipa::path(put, path = "/v1/slots/{id}", params(("id" = String, Path)), request_body = SlotRequest, responses(
    (status = 201, body = SlotInfo, description = "Cut"),
    (status = 200, body = SlotInfo, description = "A repeat"),
    (status = 409, body = ErrorBody, description = "It does not fit now, or the id has another profile"),
    (status = 422, body = ErrorBody, description = "It is invalid, or can never fit"),
    (status = 503, body = ErrorBody, description = "The agent is draining"),
))]
async fn put_slot(State(agent): Agent, id: Id, body: Bytes) -> ApiResult<Response> {
    agent.put_slot(&id.map_err(invalid)?, parse(&body)?).await.map(created)
}

/// Stop a slot's tasks and free all that it holds
#[utoipa::path(delete, path = "/v1/slots/{id}", params(("id" = String, Path)), responses((status = 204), (status = 404, body = ErrorBody)))]
async fn free_slot(State(agent): Agent, id: Id) -> ApiResult<StatusCode> {
    let slot = agent.slot(&id.map_err(invalid)?)?;
    agent.free_slot(&slot.id).await.map(done)
}

/// Renew many leases
#[utoipa::path(post, path = "/v1/leases", request_body = LeaseRenewal, responses((status = 200, body = LeaseReply)))]
async fn renew_leases(State(agent): Agent, body: Bytes) -> ApiResult<Json<LeaseReply>> {
    agent.renew_leases(parse(&body)?).await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct JobFilter {
    job: Option<String>,
}

/// All tasks, or those of one job
#[utoipa::path(get, path = "/v1/tasks", params(JobFilter), responses((status = 200, body = Vec<TaskStatus>)))]
async fn tasks(State(agent): Agent, filter: Params<JobFilter>) -> ApiResult<Json<Vec<TaskStatus>>> {
    agent.tasks(filter.map_err(invalid)?.job.as_deref()).await.map(Json)
}

/// Reserve a task's buffers and start it
#[utoipa::path(put, path = "/v1/tasks/{id}", params(("id" = String, Path)), request_body = TaskSpec, responses(
    (status = 201, body = TaskStatus, description = "Started"),
    (status = 200, body = TaskStatus, description = "A repeat"),
    (status = 409, body = ErrorBody, description = "Too few network buffers now, or the id has another spec"),
))]
async fn deploy(State(agent): Agent, id: Id, body: Bytes) -> ApiResult<Response> {
    agent.deploy(&id.map_err(invalid)?, parse(&body)?).await.map(created)
}

/// Cancel a task, wait until it has stopped, and forget it
#[utoipa::path(delete, path = "/v1/tasks/{id}", params(("id" = String, Path)), responses((status = 204)))]
async fn remove_task(State(agent): Agent, id: Id) -> ApiResult<StatusCode> {
    agent.remove_task(&id.map_err(invalid)?).await.map(done)
}

/// Trigger, complete or abort a checkpoint, or give a producer's address
#[utoipa::path(post, path = "/v1/tasks/{id}/commands", params(("id" = String, Path)), request_body = Command, responses((status = 204)))]
async fn command(State(agent): Agent, id: Id, body: Bytes) -> ApiResult<StatusCode> {
    agent.command(&id.map_err(invalid)?, parse(&body)?).await.map(done)
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct StreamPosition {
    offset: u64,
    wait_ms: u64,
}

/// Confirm a task's output up to the offset, and get the whole lines after it
#[utoipa::path(get, path = "/v1/tasks/{id}/stdout", params(("id" = String, Path), StreamPosition), responses(
    (status = 200, content_type = "application/octet-stream", description = "Lines, or nothing yet"),
    (status = 204, description = "The task has stopped"),
))]
async fn read_stdout(State(agent): Agent, id: Id, at: Params<StreamPosition>) -> ApiResult<Response> {
    let at = at.map_err(invalid)?;
    let lines = agent.read_stdout(&id.map_err(invalid)?, at.offset, Duration::from_millis(at.wait_ms)).await?;
    Ok(lines.ok_or(StatusCode::NO_CONTENT).into_response())
}

/// Feed a task's input. An empty body ends it
#[utoipa::path(put, path = "/v1/tasks/{id}/stdin", params(("id" = String, Path), StreamPosition),
    request_body(content_type = "application/octet-stream"),
    responses((status = 200, body = bool, content_type = "application/json", description = "Whether it was taken; if not, send it again")))]
async fn write_stdin(State(agent): Agent, id: Id, at: Params<StreamPosition>, body: Bytes) -> ApiResult<Json<bool>> {
    let at = at.map_err(invalid)?;
    agent.write_stdin(&id.map_err(invalid)?, at.offset, body, Duration::from_millis(at.wait_ms)).await.map(Json)
}

/// List the blocking results
#[utoipa::path(get, path = "/v1/partitions", responses((status = 200, body = Vec<StoredResult>)))]
async fn partitions(State(agent): Agent) -> Json<Vec<StoredResult>> {
    Json(agent.stored_results())
}

/// Drop a blocking result
#[utoipa::path(delete, path = "/v1/partitions/{id}", params(("id" = String, Path)), responses((status = 204)))]
async fn release_partition(State(agent): Agent, id: Id) -> ApiResult<StatusCode> {
    agent.release_partition(&id.map_err(invalid)?).await.map(done)
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct EventFilter {
    after: u64,
    wait_ms: u64,
    job: Option<String>,
}

/// Wait for task events past a cursor
#[utoipa::path(get, path = "/v1/events", params(EventFilter), responses((status = 200, body = EventPage)))]
async fn events(State(agent): Agent, filter: Params<EventFilter>) -> ApiResult<Json<EventPage>> {
    let filter = filter.map_err(invalid)?;
    agent.events(filter.after, filter.job.as_deref(), Duration::from_millis(filter.wait_ms)).await.map(Json)
}

/// The debloating settings in force
#[utoipa::path(get, path = "/v1/debloat", responses((status = 200, body = Debloat)))]
async fn debloat(State(agent): Agent) -> Json<Debloat> {
    Json(agent.network.debloat().into())
}

/// Change debloating, also for running tasks, until the next reload or restart
#[utoipa::path(put, path = "/v1/debloat", request_body = Debloat, responses((status = 200, body = Debloat)))]
async fn set_debloat(State(agent): Agent, body: Bytes) -> ApiResult<Json<Debloat>> {
    let settings = parse::<Debloat>(&body)?.apply(agent.network.debloat())?;
    agent.network.set_debloat(settings);
    Ok(Json(settings.into()))
}

/// Metrics, in Prometheus's text format
#[utoipa::path(get, path = "/metrics", security(()), responses((status = 200, body = String)))]
async fn metrics(State(served): State<Served>) -> ApiResult<Response> {
    let text = served.survey(crate::metrics::render).await?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}

/// Whether the agent answers
#[utoipa::path(get, path = "/healthz", security(()), responses((status = 200, body = String)))]
async fn healthz() -> &'static str {
    "ok\n"
}

/// Whether the agent takes new slots
#[utoipa::path(get, path = "/readyz", security(()), responses((status = 200, body = String), (status = 503, body = ErrorBody)))]
async fn readyz(State(agent): Agent) -> ApiResult<&'static str> {
    if agent.is_draining() {
        Err(ApiError::new(ErrorCode::Unavailable, "the agent is draining"))
    } else {
        Ok("ready\n")
    }
}
