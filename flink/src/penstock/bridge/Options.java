package penstock.bridge;

import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayDeque;
import java.util.ArrayList;
import java.util.Deque;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.flink.util.TimeUtils;

/** The command line. The three files are null if they were not given. */
record Options(Path configDir, Map<String, String> overrides, List<AgentEntry> agents, Path agentsFile,
        Path tokenFile, Path caFile, Duration timeout) {
    static final String USAGE = """
            Registers Penstock agents with a Flink JobManager as its TaskManagers. Needs FLINK_HOME.

            Usage: bridge --config FLINK_CONF_DIR (--agent URL... | --agents-file FILE) --token-file FILE

              --config DIR        The JobManager's configuration directory
              -Dkey=value         Overrides a key of that configuration
              --agent URL...      Agents to serve; each is written like a line of the agents file
              --agents-file FILE  One agent a line, read again whenever it changes:
                                  URL [token-file=FILE] [share=0.5] [cpu=N] [heap=SIZE] [off-heap=SIZE]
                                      [managed=SIZE] [network=SIZE] [gpu=N]
              --token-file FILE   The token of agents that name none of their own
              --ca-file FILE      PEM certificates to trust for https agents, instead of Java's
              --timeout DURATION  How long an agent may be silent, and the lease of its slots [default: 10s]
            """;

    static Options parse(String... arguments) throws UsageException {
        Deque<String> rest = new ArrayDeque<>(List.of(arguments));
        Map<String, String> overrides = new HashMap<>();
        Map<String, String> values = new HashMap<>();
        List<AgentEntry> agents = new ArrayList<>();
        while (!rest.isEmpty()) {
            String[] parts = rest.pop().split("=", 2);
            String flag = parts[0];
            if (parts.length == 2) {
                rest.push(parts[1]);
            }
            switch (flag) {
                case "--config", "--agents-file", "--token-file", "--ca-file", "--timeout" ->
                    values.put(flag, value(flag, rest));
                case "--agent" -> {
                    do {
                        agents.add(AgentEntry.parse(value(flag, rest), Path.of("")));
                    } while (!rest.isEmpty() && !rest.peek().startsWith("-"));
                }
                default -> {
                    if (!flag.startsWith("-D") || parts.length != 2) {
                        throw new UsageException("unknown argument " + flag + "; see --help");
                    }
                    overrides.put(flag.substring(2), rest.pop());
                }
            }
        }
        if (!values.containsKey("--config")) {
            throw new UsageException("--config must name the JobManager's configuration directory; see --help");
        }
        if (agents.isEmpty() && !values.containsKey("--agents-file")) {
            throw new UsageException("no agents; name some with --agent or --agents-file");
        }
        return new Options(path(values.get("--config")), overrides, agents, path(values.get("--agents-file")),
                path(values.get("--token-file")), path(values.get("--ca-file")),
                timeout(values.getOrDefault("--timeout", "10s")));
    }

    private static String value(String flag, Deque<String> rest) throws UsageException {
        if (rest.isEmpty() || rest.peek().startsWith("--")) {
            throw new UsageException(flag + " needs a value");
        }
        return rest.pop();
    }

    private static Path path(String text) {
        return text == null ? null : Path.of(text);
    }

    private static Duration timeout(String text) throws UsageException {
        try {
            Duration timeout = TimeUtils.parseDuration(text);
            if (timeout.compareTo(Duration.ofSeconds(1)) >= 0 && timeout.compareTo(Duration.ofHours(1)) <= 0) {
                return timeout;
            }
        } catch (IllegalArgumentException e) {
            // Reported below, with the values that would do.
        }
        throw new UsageException("--timeout takes a duration from 1s to 1h, not " + text);
    }
}
