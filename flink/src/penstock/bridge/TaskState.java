package penstock.bridge;

import java.io.ByteArrayOutputStream;
import java.io.DataInputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.HexFormat;
import java.util.LinkedHashMap;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.UUID;
import org.apache.flink.core.fs.Path;
import org.apache.flink.runtime.checkpoint.OperatorSubtaskState;
import org.apache.flink.runtime.checkpoint.TaskStateSnapshot;
import org.apache.flink.runtime.jobgraph.OperatorID;
import org.apache.flink.runtime.state.KeyGroupRange;
import org.apache.flink.runtime.state.KeyGroupRangeOffsets;
import org.apache.flink.runtime.state.KeyGroupsStateHandle;
import org.apache.flink.runtime.state.KeyedStateHandle;
import org.apache.flink.runtime.state.OperatorStateHandle;
import org.apache.flink.runtime.state.OperatorStreamStateHandle;
import org.apache.flink.runtime.state.TaskStateManager;
import org.apache.flink.runtime.state.filesystem.RelativeFileStateHandle;
import org.apache.flink.runtime.state.memory.ByteStreamStateHandle;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ArrayNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.node.ObjectNode;

/**
 * A task's opaque state in the two shapes that the JobManager can deal out again: small items, sent inline, and a file
 * that the agent wrote, with an offset for each key group.
 *
 * <p>Each stage is an operator to Flink, so its state finds it even if another parallelism chains it differently.
 */
final class TaskState {
    /** Names the list of items and the version of its layout: a 4-byte length before each. */
    private static final String ITEMS = "penstock-items-1";

    private final Map<String, OperatorID> operators = new LinkedHashMap<>();
    /** The stages under which the task's one file is listed. */
    private final List<String> fileOwners = new ArrayList<>();

    TaskState(JsonNode vertex) {
        for (JsonNode stage : vertex.get("stages")) {
            String name = stage.get("name").asText();
            ByteBuffer id = ByteBuffer.wrap(HexFormat.of().parseHex(vertex.get("operators").get(name).asText()));
            operators.put(name, new OperatorID(id.getLong(), id.getLong()));
            if (stage.path("keyed").asBoolean() || stage.hasNonNull("managed")) {
                fileOwners.add(name);
            }
        }
        if (fileOwners.isEmpty()) {
            fileOwners.add(vertex.at("/stages/0/name").asText());
        }
    }

    TaskStateSnapshot toFlink(JsonNode snapshot) {
        var task = new TaskStateSnapshot(operators.size(), snapshot.get("drained").asBoolean());
        operators.forEach((stage, id) -> {
            OperatorSubtaskState.Builder state = OperatorSubtaskState.builder();
            List<byte[]> items = new ArrayList<>();
            for (JsonNode item : snapshot.get("items")) {
                if (item.get("stage").asText().equals(stage)) {
                    items.add(HexFormat.of().parseHex(item.get("data").asText()));
                }
            }
            if (!items.isEmpty()) {
                state.setRawOperatorState(itemsHandle(items));
            }
            if (snapshot.hasNonNull("keyed") && fileOwners.contains(stage)) {
                state.setRawKeyedState(fileHandle(snapshot.get("keyed")));
            }
            task.putSubtaskStateByOperatorID(id, state.build());
        });
        return task;
    }

    /** The agent's {@code restore}, or null for a fresh start. */
    ObjectNode toAgent(TaskStateManager states) throws IOException, UsageException {
        if (states.getRestoreCheckpointId().isEmpty()) {
            return null;
        }
        ObjectNode restore = AgentClient.object()
                .put("checkpoint", states.getRestoreCheckpointId().get())
                .put("finished", states.isTaskDeployedAsFinished());
        ArrayNode items = restore.putArray("items");
        Set<ObjectNode> files = new LinkedHashSet<>();
        for (var operator : operators.entrySet()) {
            OperatorSubtaskState state = states.getSubtaskJobManagerRestoredState(operator.getValue())
                    .orElseGet(() -> OperatorSubtaskState.builder().build());
            if (state.getManagedKeyedState().hasState() || state.getManagedOperatorState().hasState()) {
                throw foreign(operator.getKey());
            }
            for (OperatorStateHandle handle : state.getRawOperatorState()) {
                readItems(handle, operator.getKey(), items);
            }
            for (KeyedStateHandle handle : state.getRawKeyedState()) {
                files.add(file(handle, operator.getKey()));
            }
        }
        restore.putArray("keyed").addAll(files);
        return restore;
    }

    private static OperatorStateHandle itemsHandle(List<byte[]> items) {
        var bytes = new ByteArrayOutputStream();
        long[] offsets = new long[items.size()];
        for (int i = 0; i < offsets.length; i++) {
            byte[] item = items.get(i);
            offsets[i] = bytes.size();
            // A restored handle tells where an item starts, but not where it ends.
            bytes.writeBytes(ByteBuffer.allocate(Integer.BYTES + item.length).putInt(item.length).put(item).array());
        }
        return new OperatorStreamStateHandle(
                Map.of(ITEMS, new OperatorStateHandle.StateMetaInfo(offsets,
                        OperatorStateHandle.Mode.SPLIT_DISTRIBUTE)),
                new ByteStreamStateHandle(UUID.randomUUID().toString(), bytes.toByteArray()));
    }

    private static void readItems(OperatorStateHandle handle, String stage, ArrayNode items)
            throws IOException, UsageException {
        OperatorStateHandle.StateMetaInfo list = handle.getStateNameToPartitionOffsets().get(ITEMS);
        if (list == null) {
            throw foreign(stage);
        }
        try (var stream = handle.openInputStream()) {
            var in = new DataInputStream(stream);
            for (long offset : list.getOffsets()) {
                stream.seek(offset);
                items.addObject().put("stage", stage)
                        .put("data", HexFormat.of().formatHex(in.readNBytes(in.readInt())));
            }
        }
    }

    /** The path is relative to the checkpoint's directory, so a savepoint can be moved. */
    private static KeyedStateHandle fileHandle(JsonNode keyed) {
        long[] offsets = AgentClient.JSON.convertValue(keyed.get("offsets"), long[].class);
        int first = keyed.get("first_group").asInt();
        Path path = new Path("file", null, keyed.get("path").asText());
        return new KeyGroupsStateHandle(
                new KeyGroupRangeOffsets(KeyGroupRange.of(first, first + offsets.length - 1), offsets),
                new RelativeFileStateHandle(path, path.getName(), keyed.get("size").asLong()));
    }

    private static ObjectNode file(KeyedStateHandle handle, String stage) throws UsageException {
        if (!(handle instanceof KeyGroupsStateHandle groups) || groups.maybeGetPath().isEmpty()) {
            throw foreign(stage);
        }
        ObjectNode file = AgentClient.object()
                .put("path", groups.maybeGetPath().get().getPath())
                .put("size", groups.getDelegateStateHandle().getStateSize())
                .put("first_group", groups.getKeyGroupRange().getStartKeyGroup());
        ArrayNode offsets = file.putArray("offsets");
        groups.getGroupRangeOffsets().forEach(group -> offsets.add(group.f1));
        return file;
    }

    private static UsageException foreign(String stage) {
        return new UsageException("the state of stage " + stage + " was written by a Java operator or a newer bridge;"
                + " give the stage another name to start it empty");
    }
}
