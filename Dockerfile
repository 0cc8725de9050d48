FROM python:3.12-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/schatten && /opt/schatten/bin/pip install --no-cache-dir --constraint requirements.lock '.[kafka,notify,postgres]'

FROM python:3.12-slim
COPY --from=build /opt/schatten /opt/schatten
RUN useradd --create-home --uid 10001 schatten && install -d -m 700 -o schatten /data /tls
USER schatten
WORKDIR /home/schatten
ENV PATH=/opt/schatten/bin:$PATH NUMBA_CACHE_DIR=/home/schatten/.numba SCHATTEN_DATA_DIR=/data
# This compiles the kernels into the cache above. On another type of processor, a container compiles them again.
RUN schatten demo
EXPOSE 8000
# It refuses to start unless SCHATTEN_TOKEN or SCHATTEN_ALLOW_NO_TOKEN is set.
CMD ["schatten", "serve", "--host", "0.0.0.0"]
