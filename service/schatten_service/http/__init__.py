"""The service as HTTP: the routes, and what stands between them and the socket."""
