FROM python:3.11-slim

RUN useradd --create-home --uid 1000 oed
USER oed
WORKDIR /home/oed
ENV PATH=/home/oed/venv/bin:$PATH PYTHONUNBUFFERED=1

COPY --chown=oed . source
# The user owns the installation, so that the kernels can be compiled again for another processor.
RUN python -m venv venv \
    && pip install --no-cache-dir "./source[petab]" \
    && rm -r source \
    && python -m oedengine.warm

EXPOSE 8000
CMD ["oed", "api", "--host", "0.0.0.0"]
