"""What every HTTP dialect uses: reading requests, writing responses, describing routes."""
