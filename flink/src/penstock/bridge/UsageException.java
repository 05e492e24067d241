package penstock.bridge;

/** A mistake in the arguments, the configuration or the agents file. The message names the fix. */
final class UsageException extends Exception {
    private static final long serialVersionUID = 1;

    UsageException(String message) {
        super(message);
    }
}
