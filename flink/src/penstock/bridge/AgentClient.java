package penstock.bridge;

import java.io.IOException;
import java.io.InputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.security.KeyStore;
import java.security.cert.Certificate;
import java.security.cert.CertificateFactory;
import java.time.Duration;
import java.util.Set;
import java.util.concurrent.CancellationException;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;

/**
 * Calls one agent's HTTP API until it is given up.
 *
 * <p>Calls ignore interrupts: Flink cancels a task by interrupting it, and a deployment that was dropped halfway
 * could reach the agent after the removal that follows it.
 */
final class AgentClient {
    static final ObjectMapper JSON = new ObjectMapper();

    private static final long RETRY_MILLIS = 200;

    private final HttpClient http;
    private final URI url;
    private final Path tokenFile;
    private final Duration timeout;
    private final Set<CompletableFuture<?>> underWay = ConcurrentHashMap.newKeySet();
    private volatile String token;
    private volatile String givenUp;

    AgentClient(HttpClient http, URI url, Path tokenFile, Duration timeout) throws UsageException {
        this.http = http;
        this.url = url;
        this.tokenFile = tokenFile;
        this.timeout = timeout;
        reloadToken();
    }

    /** With a {@code caFile}, only its certificates are trusted. */
    static HttpClient transport(Path caFile) throws UsageException {
        HttpClient.Builder builder =
                HttpClient.newBuilder().version(HttpClient.Version.HTTP_1_1).proxy(HttpClient.Builder.NO_PROXY);
        if (caFile == null) {
            return builder.build();
        }
        try (InputStream pem = Files.newInputStream(caFile)) {
            KeyStore trusted = KeyStore.getInstance(KeyStore.getDefaultType());
            trusted.load(null, null);
            for (Certificate certificate : CertificateFactory.getInstance("X.509").generateCertificates(pem)) {
                trusted.setCertificateEntry("ca-" + trusted.size(), certificate);
            }
            if (trusted.size() == 0) {
                throw new UsageException("--ca-file " + caFile + " holds no PEM certificate");
            }
            TrustManagerFactory trust = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
            trust.init(trusted);
            SSLContext context = SSLContext.getInstance("TLS");
            context.init(null, trust.getTrustManagers(), null);
            return builder.sslContext(context).build();
        } catch (IOException | GeneralSecurityException e) {
            throw new UsageException("cannot read PEM certificates from --ca-file " + caFile + ": " + e);
        }
    }

    static String readToken(Path file) throws UsageException {
        try {
            String text = Files.readString(file).strip();
            if (!text.matches("\\p{Graph}+")) {
                throw new UsageException(file + " must hold the agent's token, on one line");
            }
            return text;
        } catch (IOException e) {
            throw new UsageException("cannot read the token file: " + e);
        }
    }

    static ObjectNode object() {
        return JSON.createObjectNode();
    }

    void reloadToken() throws UsageException {
        token = tokenFile == null ? null : readToken(tokenFile);
    }

    /** Fails all calls, those under way too, with this reason. */
    void giveUp(String reason) {
        givenUp = reason;
        underWay.forEach(call -> call.cancel(true));
    }

    boolean isGivenUp() {
        return givenUp != null;
    }

    /** Repeats the call until the agent answers or is given up. Every call of its API may be repeated. */
    JsonNode call(String method, String path, JsonNode body) throws AgentException {
        while (true) {
            try {
                return attempt(method, path, body);
            } catch (AgentException e) {
                if (isGivenUp() || !e.is(AgentException.UNREACHABLE)) {
                    throw e;
                }
                pause();
            }
        }
    }

    /** Deletes something that may be gone already. */
    void delete(String path) throws AgentException {
        try {
            call("DELETE", path, null);
        } catch (AgentException e) {
            if (!e.is("not_found")) {
                throw e;
            }
        }
    }

    JsonNode attempt(String method, String path, JsonNode body) throws AgentException {
        HttpResponse<byte[]> response = send(request(method, path, body));
        JsonNode reply;
        try {
            reply = JSON.readTree(response.body());
        } catch (IOException e) {
            reply = null;
        }
        if (reply != null && response.statusCode() / 100 == 2) {
            return reply;
        }
        if (reply != null && reply.path("error").has("code")) {
            JsonNode error = reply.get("error");
            throw new AgentException(error.get("code").asText(), error.path("message").asText());
        }
        throw unreachable(url + " answered HTTP " + response.statusCode() + ", but not as a Penstock agent does");
    }

    static void pause() {
        new CompletableFuture<Void>().completeOnTimeout(null, RETRY_MILLIS, TimeUnit.MILLISECONDS).join();
    }

    private HttpRequest request(String method, String path, JsonNode body) {
        HttpRequest.Builder request = HttpRequest.newBuilder(url.resolve("/v1/" + path));
        if (token != null) {
            request.header("Authorization", "Bearer " + token);
        }
        if (body == null) {
            return request.method(method, HttpRequest.BodyPublishers.noBody()).build();
        }
        return request.header("Content-Type", "application/json")
                .method(method, HttpRequest.BodyPublishers.ofString(body.toString())).build();
    }

    private HttpResponse<byte[]> send(HttpRequest request) throws AgentException {
        if (isGivenUp()) {
            throw unreachable(givenUp);
        }
        var call = http.sendAsync(request, HttpResponse.BodyHandlers.ofByteArray());
        underWay.add(call);
        try {
            if (isGivenUp()) {
                throw unreachable(givenUp);
            }
            // A request's own timeout would cover only the headers of its reply.
            return call.copy().orTimeout(timeout.toMillis(), TimeUnit.MILLISECONDS).join();
        } catch (CompletionException | CancellationException e) {
            throw unreachable(isGivenUp() ? givenUp : "no answer from " + url + ": " + e.getMessage());
        } finally {
            call.cancel(true);
            underWay.remove(call);
        }
    }

    private static AgentException unreachable(String message) {
        return new AgentException(AgentException.UNREACHABLE, message);
    }
}
