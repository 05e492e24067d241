//! Opens the API's port and the metrics port.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result, anyhow};

use crate::config::{Config, keys};
use crate::http::{self, Access, Served};
use crate::worker::Worker;

/// Serves the API, and gives the URL at which this host reaches it.
pub(super) fn api(config: &Config, served: &Served, token: &str) -> Result<String> {
    let configured = config.get(&keys::HTTP_ADDRESS);
    let listener = resolve(&configured).and_then(|address| Ok(http::listen(address)?));
    let listener = listener.with_context(|| format!("cannot listen on {configured:?}; check penstock.http.address"))?;
    let (address, tls) = (listener.local_addr()?, crate::tls::http_server(config)?);
    if !is_loopback(address) && tls.is_none() {
        tracing::warn!(%address, "the API is open to the network without TLS, so its token travels in the clear");
    }
    let data = served.worker.network.address();
    if !is_loopback(data) && served.worker.network.settings().tls.is_none() {
        tracing::warn!(address = %data, "the data port is open to the network without TLS; set security.ssl.internal.enabled");
    }
    let url = format!("{}://{}", if tls.is_some() { "https" } else { "http" }, from_this_host(address));
    tokio::spawn(http::serve(
        listener,
        http::router(served.clone(), access(config, &served.worker, token, address)),
        tls,
    ));
    Ok(url)
}

/// Serves metrics alone on the first free port of the range, if one is configured, and gives their URL.
pub(super) fn metrics(config: &Config, served: &Served, token: &str) -> Result<Option<String>> {
    let Some(ports) = config.prometheus_ports() else { return Ok(None) };
    let host = config.get(&keys::PROM_HOST);
    let ip = resolve((host.as_str(), 0))
        .with_context(|| format!("cannot resolve penstock.metrics.bind-host, {host:?}"))?
        .ip();
    let listener = ports.clone().find_map(|port| http::listen((ip, port).into()).ok());
    let listener = listener
        .with_context(|| format!("no port of {ports:?} can be opened on {ip}; check metrics.reporter.prom.port"))?;
    let address = listener.local_addr()?;
    if !is_loopback(address) {
        tracing::warn!(%address, "the metrics port is open to the network without TLS");
    }
    tokio::spawn(http::serve(
        listener,
        http::metrics_only(served.clone(), access(config, &served.worker, token, address)),
        None,
    ));
    Ok(Some(format!("http://{}/metrics", from_this_host(address))))
}

fn access(config: &Config, worker: &Worker, token: &str, address: SocketAddr) -> Access {
    let mut hosts = config.get(&keys::HTTP_ALLOWED_HOSTS);
    hosts.push(worker.host.clone());
    hosts.extend(config.get(&keys::HTTP_ADDRESS).rsplit_once(':').map(|(name, _)| name.to_owned()));
    hosts.extend(nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok()));
    Access { token: token.to_owned(), loopback: is_loopback(address), hosts }
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().is_loopback()
}

fn from_this_host(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
}

fn resolve(address: impl ToSocketAddrs) -> Result<SocketAddr> {
    address.to_socket_addrs()?.next().ok_or_else(|| anyhow!("the name has no address"))
}
