"""The Gymnasium environments: spaces, reward and rendering around one batched engine."""
