"""The HTTP gateway: WebHDFS, plain files, the dashboard and metrics. It is only a user of the client."""
