CREATE TABLE postings (day date NOT NULL, cents bigint NOT NULL, approved boolean NOT NULL);
CREATE TABLE snapshots (period text PRIMARY KEY, cents bigint NOT NULL);

CREATE PROCEDURE take_snapshot(period text, end_date date) LANGUAGE sql AS $$
    INSERT INTO snapshots SELECT period, coalesce(sum(cents), 0) FROM postings WHERE day <= end_date
$$;
