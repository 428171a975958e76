"""The bundled feeders and studies."""
