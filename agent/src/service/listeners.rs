//! Opens the API's port and the metrics port.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};

use crate::config::{Config, keys};
use crate::http::{self, Access};
use crate::worker::Worker;

/// Serves the API, and gives the URL at which this host reaches it.
pub(super) fn api(config: &Config, worker: &Arc<Worker>, token: String) -> Result<String> {
    let configured = config.get(&keys::HTTP_ADDRESS);
    let listener = resolve(&configured).and_then(|address| Ok(http::listen(address)?));
    let listener = listener.with_context(|| format!("cannot listen on {configured:?}; check penstock.http.address"))?;
    let (mut address, tls) = (listener.local_addr()?, crate::tls::http_server(config)?);
    let loopback = address.ip().is_loopback();
    if !loopback && tls.is_none() {
        tracing::warn!(%address, "the API is open to the network without TLS, so its token travels in the clear");
    }
    let data = worker.network.address();
    if !data.ip().is_loopback() && worker.network.settings().tls.is_none() {
        tracing::warn!(address = %data, "the data port is open to the network without TLS; set security.ssl.internal.enabled");
    }

    let mut hosts = config.get(&keys::HTTP_ALLOWED_HOSTS);
    hosts.push(worker.host.clone());
    hosts.extend(configured.rsplit_once(':').map(|(name, _)| name.to_owned()));
    hosts.extend(nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok()));
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
    tokio::spawn(http::serve(listener, http::router(worker.clone(), Access { token, loopback, hosts }), tls));
    Ok(url)
}

/// Serves metrics alone on the first free port of the range, if one is configured.
pub(super) fn metrics(config: &Config, worker: &Arc<Worker>) -> Result<Option<SocketAddr>> {
    let Some(ports) = config.prometheus_ports() else { return Ok(None) };
    let host = config.get(&keys::PROM_HOST);
    let ip = resolve((host.as_str(), 0))
        .with_context(|| format!("cannot resolve penstock.metrics.bind-host, {host:?}"))?
        .ip();
    let listener = ports.clone().find_map(|port| http::listen((ip, port).into()).ok());
    let listener = listener
        .with_context(|| format!("no port of {ports:?} can be opened on {ip}; check metrics.reporter.prom.port"))?;
    let address = listener.local_addr()?;
    if !ip.is_loopback() {
        tracing::warn!(%address, "the metrics port is open to the network without TLS");
    }
    tokio::spawn(http::serve(listener, http::metrics_only(worker.clone()), None));
    Ok(Some(address))
}

fn resolve(address: impl ToSocketAddrs) -> Result<SocketAddr> {
    address.to_socket_addrs()?.next().ok_or_else(|| anyhow!("the name has no address"))
}
