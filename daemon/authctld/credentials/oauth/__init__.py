"""OAuth as a client: token endpoints, discovery, and the browser and device logins."""
