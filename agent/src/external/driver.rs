//! Where a resource's devices come from.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Result, bail, ensure};
use penstock_gpu::{Card, FlinkArgs, GPU, discovery};

use crate::config::{Config, ExternalSettings};
use crate::text;

const FLINK_GPU_DRIVER: &str = "org.apache.flink.externalresource.gpu.GPUDriverFactory";

pub(super) trait Driver {
    /// The devices among which the agent may choose: `amount` or more.
    fn discover(&self, amount: usize, limit: Duration) -> Result<Vec<Card>>;

    /// The coordination file that the agent is to keep for Flink's sake.
    fn flink_file(&self) -> Option<PathBuf> {
        None
    }
}

/// `None` for a resource that is only counted, such as licences.
pub(super) fn of(resource: &ExternalSettings) -> Result<Option<Box<dyn Driver>>> {
    let ExternalSettings { name, driver_class, script, script_args, .. } = resource;
    let is_gpu = is_gpu(resource);
    Ok(Some(match (script.as_ref().map(|path| locate(Path::new(path))), driver_class) {
        (Some(path), _) if !(is_gpu && is_flinks_own(&path)) => {
            let script = Script { kind: if is_gpu { GPU } else { name }.to_owned(), path, args: script_args.clone() };
            if is_gpu { Box::new(GpuScript(script)) } else { Box::new(script) }
        }
        _ if is_gpu => {
            let args = flink_args(resource);
            for word in &args.unknown {
                tracing::warn!(
                    "`{}` in external-resource.{name}.param.discovery-script.args means nothing; the arguments are \
                     --enable-coordination-mode and --coordination-file PATH",
                    text::printable(word)
                );
            }
            Box::new(Nvidia(args))
        }
        (_, Some(class)) => bail!(
            "`{name}` has the Java driver {}, which cannot run here; name a script that prints the devices in \
             external-resource.{name}.param.discovery-script.path, or remove the class to have the amount only counted",
            text::printable(class)
        ),
        _ => return Ok(None),
    }))
}

/// The coordination file that this configuration's GPU arguments name.
pub(crate) fn flink_file(config: &Config) -> Option<PathBuf> {
    flink_args(&gpu_settings(config)).file
}

/// The configured resource that is GPUs, or else the defaults for one.
pub(super) fn gpu_settings(config: &Config) -> ExternalSettings {
    let plain = ExternalSettings { name: GPU.into(), amount: 0, driver_class: None, script: None, script_args: None };
    config.external_resources().into_iter().find(is_gpu).unwrap_or(plain)
}

/// The host's GPUs that this process may use: `amount` or more.
pub(crate) fn visible_gpus(amount: usize, limit: Duration) -> Result<Vec<Card>> {
    only_visible(discovery::nvidia_smi(limit)?, amount, "nvidia-smi")
}

fn is_gpu(resource: &ExternalSettings) -> bool {
    resource.name == GPU || resource.driver_class.as_deref() == Some(FLINK_GPU_DRIVER)
}

fn flink_args(resource: &ExternalSettings) -> FlinkArgs {
    FlinkArgs::parse(resource.script_args.as_deref().unwrap_or_default().split_whitespace())
}

/// As in Flink, a relative path starts at `FLINK_HOME` or the working directory, and is never looked up.
fn locate(path: &Path) -> PathBuf {
    env::var_os("FLINK_HOME").filter(|home| !home.is_empty()).map_or(".".into(), PathBuf::from).join(path)
}

/// Flink's script can give one card to two callers, so its work is done here instead. A script of that
/// name which is not built on Flink's is the user's own.
fn is_flinks_own(path: &Path) -> bool {
    path.ends_with("nvidia-gpu-discovery.sh")
        && fs::read_to_string(path).map_or(!path.exists(), |text| text.contains("gpu-discovery-common.sh"))
}

fn only_visible(cards: Vec<Card>, amount: usize, source: &str) -> Result<Vec<Card>> {
    let list: Vec<_> = cards.iter().map(|card| text::printable(&card.index).to_string()).collect();
    let found = format!("{source} lists {} GPUs [{}]", cards.len(), list.join(", "));
    let Some(setting) = env::var_os("CUDA_VISIBLE_DEVICES") else {
        ensure!(cards.len() >= amount, "{found}, which is fewer than {amount}; ask for fewer");
        return Ok(cards);
    };
    let visible = discovery::visible(&cards, &setting.to_string_lossy());
    ensure!(
        visible.len() >= amount,
        "{found}, and CUDA_VISIBLE_DEVICES={setting:?} leaves {} of them, which is fewer than {amount}; ask for fewer, \
         or name more there by index or by GPU-UUID",
        visible.len()
    );
    Ok(visible)
}

struct Nvidia(FlinkArgs);

impl Driver for Nvidia {
    fn discover(&self, amount: usize, limit: Duration) -> Result<Vec<Card>> {
        visible_gpus(amount, limit)
    }

    fn flink_file(&self) -> Option<PathBuf> {
        self.0.file.clone()
    }
}

/// Any kind of device, by a script under Flink's protocol.
struct Script {
    kind: String,
    path: PathBuf,
    args: Option<String>,
}

impl Driver for Script {
    fn discover(&self, amount: usize, limit: Duration) -> Result<Vec<Card>> {
        Ok(discovery::script(&self.kind, &self.path, amount, self.args.as_deref(), limit)?)
    }
}

/// GPUs that a script chooses. They are matched with those of `nvidia-smi`, so that they share their
/// locks with agents that have no script.
struct GpuScript(Script);

impl Driver for GpuScript {
    fn discover(&self, amount: usize, limit: Duration) -> Result<Vec<Card>> {
        let named = self.0.discover(amount, limit)?;
        let known = discovery::nvidia_smi(limit).unwrap_or_else(|error| {
            tracing::warn!("GPUs are locked by index, which agents that can run nvidia-smi do not see: {error}");
            Vec::new()
        });
        let identify = |named: Card| match discovery::visible(&known, &named.index).pop() {
            Some(mut card) => {
                card.properties.extend(named.properties);
                card
            }
            None => named,
        };
        only_visible(named.into_iter().map(identify).collect(), amount, "the script")
    }
}
