//! Runs the Java program that hands a job graph to the JobManager.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

use super::graph::Graph;
use super::{FLINK_VERSION, is_supported};

/// In the binary, so that an installed one needs no other file. Java runs it from source.
const SOURCE: &str = include_str!("../../../flink/submit/Submit.java");
const TIMEOUT: Duration = Duration::from_secs(300);

pub(super) struct Submitter {
    java: PathBuf,
    flink: PathBuf,
}

impl Submitter {
    pub(super) fn find() -> Result<Self> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let flink = variable("FLINK_HOME")
            .with_context(|| format!("--jobmanager needs FLINK_HOME to name the directory of Flink {FLINK_VERSION}"))?;
        let version =
            version(&flink).with_context(|| format!("no lib/flink-dist-*.jar in FLINK_HOME, {}", flink.display()))?;
        ensure!(
            is_supported(&version),
            "FLINK_HOME has Flink {version}, and Penstock is made for Flink {FLINK_VERSION}"
        );
        Ok(Self { java: variable("JAVA_HOME").map_or_else(|| "java".into(), |home| home.join("bin/java")), flink })
    }

    pub(super) async fn submit(&self, url: &str, graph: &Graph) -> Result<()> {
        let scratch = tempfile::Builder::new()
            .prefix("penstock-submit-")
            .tempdir()
            .context("cannot make a temporary directory")?;
        let (source, input) = (scratch.path().join("Submit.java"), scratch.path().join("graph.json"));
        fs::write(&source, SOURCE)?;
        fs::write(&input, serde_json::to_vec(graph)?)?;

        let mut java = Command::new(&self.java);
        java.args(["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Dlog4j2.level=OFF", "-cp"]);
        java.arg(self.flink.join("lib/*")).arg(source).arg(url);
        java.arg(env::var_os("FLINK_CONF_DIR").unwrap_or_else(|| self.flink.join("conf").into()));
        java.stdin(fs::File::open(input)?).stdout(Stdio::null()).stderr(Stdio::piped());
        // In a process group of its own, the terminal's Ctrl-C does not reach it.
        let child = java.process_group(0).kill_on_drop(true).spawn();
        let child = child.with_context(|| format!("cannot run {}; install a JDK, 17 or later", self.java.display()))?;
        let ended = tokio::time::timeout(TIMEOUT, child.wait_with_output()).await;
        let output = ended
            .with_context(|| format!("the submission did not end; see if `flink list` has job {}", graph.id))??;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            !complaint.contains("jdk.compiler"),
            "{} is not of a JDK; install one, 17 or later",
            self.java.display()
        );
        ensure!(output.status.success(), "the job was not submitted: {}", super::follow::cause(&complaint));
        Ok(())
    }
}

fn version(flink: &Path) -> Option<String> {
    fs::read_dir(flink.join("lib")).ok()?.flatten().find_map(|entry| {
        Some(entry.file_name().to_str()?.strip_prefix("flink-dist-")?.strip_suffix(".jar")?.to_owned())
    })
}
