# From the repository's root: docker build -f deploy/Dockerfile -t waystate .
FROM python:3.13-slim

COPY pyproject.toml constraints.txt README.md /source/
COPY shared /source/shared
COPY services /source/services
RUN pip install --no-cache-dir -c /source/constraints.txt /source \
    && useradd --system waystate \
    && install -d -o waystate /data

USER waystate
ENV WAYSTATE_DATA=/data WAYSTATE_HOST=0.0.0.0 WAYSTATE_HTTP_PORT=8080
VOLUME /data
EXPOSE 8080 9090
HEALTHCHECK --interval=5s --start-period=30s \
    CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:8080/api/health')"]
ENTRYPOINT ["waystate"]
CMD ["serve"]
