"""The stages of the recipe. Each is offered the held-out decodes of those before it."""
