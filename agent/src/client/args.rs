//! Finding an agent and its token.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::Client;
use crate::config::Config;
use crate::state_dir::{self, read_token};

#[derive(clap::Args, Clone, Default)]
pub(crate) struct ClientArgs {
    /// File with the agent's token; give one for all agents, or one for each. Default: PENSTOCK_TOKEN, else that
    /// of this host's agent
    #[arg(long, value_name = "FILE")]
    token_file: Vec<PathBuf>,
    /// PEM file with the authority that signed the certificate of an https agent or JobManager
    #[arg(long, value_name = "FILE")]
    pub(crate) ca_file: Option<PathBuf>,
}

impl ClientArgs {
    /// The agents at these URLs.
    pub(crate) fn connect(&self, config: &Config, urls: &[String]) -> Result<Vec<Client>> {
        let files = self.token_file.len();
        ensure!(files <= 1 || files == urls.len(), "give one --token-file for all agents, or one for each");
        let local = state_dir::find_running(config);
        let client = |(index, url): (usize, &String)| {
            // This host's token goes only to this host.
            let own_file = match &local {
                Some(local) if local.http == url.trim_end_matches('/') => Some(local.token_file.clone()),
                _ => state_dir::token_file(config).ok().filter(|_| is_loopback(url)),
            };
            self.client(url, index, own_file.as_deref())
        };
        urls.iter().enumerate().map(client).collect()
    }

    /// This host's agent, if one is running.
    pub(crate) fn local(&self, config: &Config) -> Result<Option<Client>> {
        state_dir::find_running(config).map(|local| self.client(&local.http, 0, Some(&local.token_file))).transpose()
    }

    /// The agent at this URL, or else this host's.
    pub(crate) fn one(&self, config: &Config, url: Option<String>) -> Result<Client> {
        let client = match url {
            Some(url) => self.connect(config, &[url])?.pop(),
            None => self.local(config)?,
        };
        client
            .context("no agent is running here; start `penstock agent`, or give --agent URL or its penstock.state-dir")
    }

    /// Reading needs no token on loopback, so an own file that cannot be read is no error.
    fn client(&self, url: &str, index: usize, own_file: Option<&Path>) -> Result<Client> {
        let token = match self.token_file.get(index).or(self.token_file.first()) {
            Some(file) => Some(read_token(file)?),
            None => std::env::var("PENSTOCK_TOKEN")
                .ok()
                .filter(|token| !token.is_empty())
                .or_else(|| read_token(own_file?).ok()),
        };
        Client::new(url, token.as_deref().map(str::trim), self.ca_file.as_deref())
    }
}

fn is_loopback(url: &str) -> bool {
    let Ok(uri) = url.parse::<hyper::Uri>() else { return false };
    let is_own = |host: &str| {
        host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    uri.host().is_some_and(is_own)
}
