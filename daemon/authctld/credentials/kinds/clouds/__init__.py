"""Bedrock, Vertex and Foundry."""
