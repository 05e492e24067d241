//! The network stack's settings.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use penstock_netbuf::{BufferSettings, DebloatSettings, KeepAlive, NetworkSettings, TlsSettings};

use super::{Config, keys};

impl Config {
    /// Everything for the data port. It looks up host names.
    pub(crate) fn network_settings(&self, tls: Option<TlsSettings>) -> Result<NetworkSettings> {
        let seconds = |key| Duration::from_secs(u32::into(self.get(key)));
        let mut settings = NetworkSettings::default();
        self.set_addresses(&mut settings)?;
        settings.segment_size = self.get(&keys::SEGMENT_SIZE) as usize;
        settings.segments = self.resources()?.total.network as usize / settings.segment_size;
        settings.buffers = self.buffer_settings();
        settings.flush_interval = self.get(&keys::BUFFER_TIMEOUT).filter(|_| self.get(&keys::BUFFER_TIMEOUT_ENABLED));
        settings.debloat = self.debloat_settings();
        settings.request_timeout = self.get(&keys::REQUEST_TIMEOUT);
        settings.request_backoff_max = Duration::from_millis(self.get(&keys::REQUEST_BACKOFF_MAX).into());
        settings.connect_timeout = match seconds(&keys::CONNECT_TIMEOUT) {
            Duration::ZERO => Duration::from_secs(u32::MAX.into()),
            limit => limit,
        };
        settings.connect_retries = self.get(&keys::CONNECT_RETRIES);
        settings.keep_alive = KeepAlive {
            idle: seconds(&keys::KEEP_IDLE),
            interval: seconds(&keys::KEEP_INTERVAL),
            count: self.get(&keys::KEEP_COUNT),
        };
        settings.reuse_connections = self.get(&keys::REUSE_CONNECTIONS);
        settings.shuffle_dir = self.tmp_dir();
        settings.tls = tls;
        Ok(settings)
    }

    /// The sizes of pools, which is all that planning needs.
    pub(crate) fn buffer_settings(&self) -> BufferSettings {
        let mut buffers = BufferSettings::default();
        buffers.per_channel = self.get(&keys::BUFFERS_PER_CHANNEL);
        buffers.floating_per_gate = self.get(&keys::FLOATING_BUFFERS);
        buffers.max_per_channel = self.get(&keys::MAX_BUFFERS_PER_CHANNEL);
        buffers.overdraft_per_gate = self.get(&keys::OVERDRAFT_BUFFERS);
        buffers.required_per_gate_max = self.get(&keys::REQUIRED_PER_GATE);
        buffers
    }

    pub(crate) fn debloat_settings(&self) -> DebloatSettings {
        let mut debloat = DebloatSettings::default();
        debloat.enabled = self.get(&keys::DEBLOAT_ENABLED);
        debloat.policy = self.get(&keys::DEBLOAT_POLICY);
        debloat.target = self.get(&keys::DEBLOAT_TARGET);
        debloat.period = self.get(&keys::DEBLOAT_PERIOD);
        debloat.samples = self.get(&keys::DEBLOAT_SAMPLES);
        debloat.threshold_percent = self.get(&keys::DEBLOAT_THRESHOLD);
        debloat.min_size = self.get(&keys::MIN_SEGMENT_SIZE);
        debloat.starting_size = self.get(&keys::STARTING_SEGMENT_SIZE);
        debloat
    }

    pub(super) fn check_buffer_sizes(&self) -> Result<()> {
        for [smaller, larger] in [
            [&keys::MIN_SEGMENT_SIZE, &keys::STARTING_SEGMENT_SIZE],
            [&keys::STARTING_SEGMENT_SIZE, &keys::SEGMENT_SIZE],
        ] {
            ensure!(
                self.get(smaller) <= self.get(larger),
                "{} is above {}",
                self.describe(smaller),
                self.describe(larger)
            );
        }
        Ok(())
    }

    fn set_addresses(&self, settings: &mut NetworkSettings) -> Result<()> {
        let address = |key| {
            Option::map(self.get(key), |host: String| look_up(&host).with_context(|| self.describe(key))).transpose()
        };
        let host = address(&keys::HOST)?;
        let bind = address(&keys::BIND_HOST)?.or(host).unwrap_or(Ipv4Addr::LOCALHOST.into());
        let host = match host {
            None if bind.is_unspecified() => {
                look_up(&nix::unistd::gethostname()?.to_string_lossy()).with_context(|| {
                    format!("set {} to the address by which other workers reach this one", keys::HOST.name())
                })?
            }
            host => host.unwrap_or(bind),
        };
        let port = self.get(&keys::DATA_PORT);
        let (first, last) = self.get(&keys::DATA_BIND_PORT).map_or((port, port), |ports| ports.into_inner());
        settings.bind = SocketAddr::new(bind, first);
        settings.fallback_ports = (first < last).then(|| first + 1..=last);
        settings.advertised = Some(SocketAddr::new(host, port));
        Ok(())
    }
}

/// Prefers IPv4, as Java does.
fn look_up(host: &str) -> Result<IpAddr> {
    let found =
        (host.trim_matches(['[', ']']), 0).to_socket_addrs().with_context(|| format!("cannot look up {host}"))?;
    Ok(found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{host} has no address"))?.ip())
}
