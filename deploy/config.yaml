# Penstock reads Flink's keys, so a TaskManager's config.yaml works here too.
#   penstock resources --config /etc/penstock    checks this file and shows what it yields
#   penstock generate reference                  lists every key

# Where commands such as `penstock status --config /etc/penstock` find the agent and its token.
# For the instance penstock@NAME it is /var/lib/penstock-NAME.
penstock.state-dir: /var/lib/penstock

# Without a size, the agent offers three quarters of the host's memory and all its cores.
#taskmanager.memory.process.size: 4g
#taskmanager.cpu.cores: 4
#taskmanager.numberOfTaskSlots: 4

# Whoever has the token can run programs as the agent's user. Read security.md before leaving loopback.
penstock.http.address: 127.0.0.1:8090
#penstock.http.tls.certificate: /etc/penstock/agent.crt
#penstock.http.tls.key: /etc/penstock/agent.key
#penstock.exec.enabled: false

# The address at which other workers fetch this one's results.
#taskmanager.host: worker-1.example.org
#taskmanager.data.port: 6121

# A listener that serves only metrics. For a Prometheus on another host, bind it to 0.0.0.0.
metrics.reporter.prom.port: 9249-9259
#penstock.metrics.bind-host: 0.0.0.0

#external-resources: gpu
#external-resource.gpu.amount: 1

# `systemctl reload penstock` applies these without a restart.
#penstock.log.level: debug
#taskmanager.network.memory.buffer-debloat.enabled: true
