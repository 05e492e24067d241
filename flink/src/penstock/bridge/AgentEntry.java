package penstock.bridge;

import java.io.IOException;
import java.io.InputStream;
import java.math.BigDecimal;
import java.net.URI;
import java.net.URISyntaxException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.flink.configuration.MemorySize;

/**
 * One line of the agents file.
 *
 * @param tokenFile null for the bridge's own
 * @param share the part of each resource that Flink is offered
 * @param amounts what Flink is offered of single resources instead
 */
record AgentEntry(URI url, Path tokenFile, BigDecimal share, Map<String, BigDecimal> amounts) {
    private static final int DEFAULT_PORT = 8090;
    private static final int FILE_BYTES_MAX = 1 << 20;

    static List<AgentEntry> read(Path file) throws UsageException {
        byte[] bytes;
        try (InputStream in = Files.newInputStream(file)) {
            bytes = in.readNBytes(FILE_BYTES_MAX + 1);
        } catch (IOException e) {
            throw new UsageException("cannot read the agents file: " + e);
        }
        if (bytes.length > FILE_BYTES_MAX) {
            throw new UsageException(file + " is over 1 MiB, so it is no list of agents");
        }
        List<String> lines = new String(bytes, StandardCharsets.UTF_8).replace("\uFEFF", "").lines().toList();
        List<AgentEntry> entries = new ArrayList<>();
        for (int i = 0; i < lines.size(); i++) {
            String line = lines.get(i).replaceFirst("(^|\\s)#.*", "");
            try {
                if (!line.isBlank()) {
                    entries.add(parse(line, file.toAbsolutePath().getParent()));
                }
            } catch (UsageException e) {
                throw new UsageException(file + ":" + (i + 1) + ": " + e.getMessage());
            }
        }
        return entries;
    }

    /** A relative token file starts at {@code directory}. */
    static AgentEntry parse(String line, Path directory) throws UsageException {
        String[] words = line.strip().split("\\s+");
        URI url = url(words[0]);
        Path tokenFile = null;
        BigDecimal share = BigDecimal.ONE;
        Map<String, BigDecimal> amounts = new HashMap<>();
        for (String word : List.of(words).subList(1, words.length)) {
            String[] pair = word.split("=", 2);
            if (pair.length != 2) {
                throw new UsageException("expected NAME=VALUE after the address, such as share=0.5, not " + word);
            }
            try {
                switch (pair[0]) {
                    case "token-file" -> tokenFile = directory.resolve(pair[1]);
                    case "share" -> share = number(pair[1]);
                    default -> amounts.put(pair[0], Profiles.SIZES.containsKey(pair[0])
                            ? BigDecimal.valueOf(MemorySize.parseBytes(pair[1])) : number(pair[1]));
                }
            } catch (IllegalArgumentException e) {
                throw new UsageException("bad value in " + word + ": " + e.getMessage());
            }
        }
        if (share.signum() == 0 || share.compareTo(BigDecimal.ONE) > 0) {
            throw new UsageException("share must be above 0 and at most 1, not " + share);
        }
        return new AgentEntry(url, tokenFile, share, amounts);
    }

    private static BigDecimal number(String text) {
        if (!text.matches("\\d{1,12}(\\.\\d{1,8})?")) {
            throw new IllegalArgumentException("expected a number such as 2 or 0.5");
        }
        return new BigDecimal(text).stripTrailingZeros();
    }

    /** A bare host, as in Flink's {@code workers} file, means HTTP on the agent's default port. */
    private static URI url(String text) throws UsageException {
        boolean bare = !text.contains("://");
        try {
            URI url = new URI(bare ? "http://" + text : text);
            if (url.getHost() != null && url.getPort() <= 65535 && url.getUserInfo() == null && url.getQuery() == null
                    && List.of("http", "https").contains(url.getScheme()) && List.of("", "/").contains(url.getPath())) {
                int port = bare && url.getPort() < 0 ? DEFAULT_PORT : url.getPort();
                return new URI(url.getScheme(), null, url.getHost(), port, null, null, null);
            }
        } catch (URISyntaxException e) {
            // Reported below, with the forms that would do.
        }
        throw new UsageException(text + " is no agent's address; write HOST, HOST:PORT or https://HOST:PORT");
    }
}
