package penstock.bridge;

import java.time.Duration;
import java.util.HashSet;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.flink.runtime.clusterframework.types.AllocationID;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;
import org.slf4j.Logger;
import org.slf4j.LoggerFactory;

/**
 * Keeps an agent's slots the same as those in Flink's books.
 *
 * <p>Flink is never told that a slot was refused, since it would ask for it again and again without a word to the
 * user. The tasks that are deployed into it fail instead, with the agent's reason.
 */
final class Slots {
    private static final Logger LOG = LoggerFactory.getLogger(Slots.class);

    private final AgentClient client;
    private final String prefix;
    private final String lease;
    /** Profiles by slot id. */
    private volatile Map<String, ObjectNode> wanted = Map.of();
    private final Set<String> held = ConcurrentHashMap.newKeySet();
    /** Asked for again only by a task. */
    private final Set<String> refused = new HashSet<>();

    /** The ids of all slots of this cluster, and of no others, start with {@code prefix}. */
    Slots(AgentClient client, String prefix, Duration lease) {
        this.client = client;
        this.prefix = prefix;
        this.lease = lease.toMillis() + "ms";
    }

    String id(AllocationID allocation) {
        return prefix + allocation;
    }

    /** Whether an object of the agent's API has, in this field, the id of a slot of this cluster. */
    boolean isOurs(JsonNode object, String field) {
        return object.path(field).asText().startsWith(prefix);
    }

    /** Does not block. Returns whether {@link #reconcile} has anything new to do. */
    boolean want(Map<String, ObjectNode> profiles) {
        boolean changed = !profiles.keySet().equals(wanted.keySet());
        wanted = profiles;
        return changed;
    }

    synchronized void reconcile() throws AgentException {
        Map<String, ObjectNode> profiles = freeUnwanted();
        refused.retainAll(profiles.keySet());
        for (String id : profiles.keySet()) {
            try {
                if (!held.contains(id) && !refused.contains(id)) {
                    cut(id, profiles.get(id));
                }
            } catch (AgentException e) {
                refused.add(id);
                LOG.warn("Slot {} was refused: {}", id, e.getMessage());
            }
        }
    }

    /** Makes sure that the slot exists, also if it was refused before or its lease has run out. */
    synchronized void require(String id) throws AgentException {
        ObjectNode profile = freeUnwanted().get(id);
        if (profile == null) {
            throw new AgentException("not_found", "Flink has freed it");
        }
        cut(id, profile);
    }

    /** Takes no lock, so that a slot that is slow to stop does not cost the others their leases. */
    void renew() throws AgentException {
        ObjectNode request = AgentClient.object();
        held.forEach(request.putArray("slots")::add);
        client.attempt("POST", "leases", request);
    }

    private Map<String, ObjectNode> freeUnwanted() throws AgentException {
        Map<String, ObjectNode> profiles = wanted;
        for (String id : held) {
            if (!profiles.containsKey(id)) {
                held.remove(id);
                client.delete("slots/" + id);
            }
        }
        return profiles;
    }

    private void cut(String id, ObjectNode profile) throws AgentException {
        client.call("PUT", "slots/" + id, AgentClient.object().put("lease", lease).set("profile", profile));
        held.add(id);
    }
}
