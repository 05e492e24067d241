package penstock.bridge;

/** An agent refused a call, or did not answer it. */
final class AgentException extends Exception {
    private static final long serialVersionUID = 1;

    static final String UNREACHABLE = "unreachable";

    /** An error code of the agent's API. */
    private final String code;

    AgentException(String code, String message) {
        // The message is shown in Flink, where the bridge's own frames would only hide it.
        super(message, null, true, false);
        this.code = code;
    }

    boolean is(String otherCode) {
        return code.equals(otherCode);
    }
}
