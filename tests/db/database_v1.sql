BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL,
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('1');
CREATE TABLE changes (
	id INTEGER NOT NULL,
	"key" VARCHAR NOT NULL,
	loop VARCHAR NOT NULL,
	created DOUBLE NOT NULL,
	path JSON NOT NULL,
	"values" JSON NOT NULL,
	PRIMARY KEY (id),
	UNIQUE ("key")
);
INSERT INTO "changes" VALUES(1,'f81663af707f4f22bea3dcf85386f1a3','tank',1.7978342732763094902e+09,'["cv", "level", "tau_r"]','{"old": null, "new": 30.0, "file": null}');
INSERT INTO "changes" VALUES(2,'815d8f33b12e4d4b95eb7ded35ad5ad3','tank',1.79783427327635836603e+09,'["model"]','{"old": null, "new": 1, "file": null}');
CREATE TABLE events (
	id INTEGER NOT NULL,
	"key" VARCHAR NOT NULL,
	loop VARCHAR NOT NULL,
	created DOUBLE NOT NULL,
	sample BIGINT NOT NULL,
	level VARCHAR NOT NULL,
	kind VARCHAR NOT NULL,
	message TEXT NOT NULL,
	details JSON NOT NULL,
	PRIMARY KEY (id),
	UNIQUE ("key")
);
INSERT INTO "events" VALUES(1,'c5b864324a444a26ae3ddcad3191307e','tank',1.79783427326197838783e+09,2,'info','note','fitted','{}');
INSERT INTO "events" VALUES(2,'9821109cac1b44a3879ec3839f73ce51','tank',1.79783427326785612103e+09,2,'info','note','scheduled','{}');
INSERT INTO "events" VALUES(3,'c392c1f2454841cc9b93cf43cf16f4b2','tank',1.79783427327257585527e+09,2,'info','note','tested','{}');
CREATE TABLE experiments (
	id INTEGER NOT NULL,
	loop VARCHAR NOT NULL,
	created DOUBLE NOT NULL,
	request JSON NOT NULL,
	length INTEGER NOT NULL,
	state VARCHAR NOT NULL,
	reason TEXT,
	first_sample BIGINT,
	last_sample BIGINT,
	PRIMARY KEY (id)
);
INSERT INTO "experiments" VALUES(1,'tank',1.79783427327291536333e+09,'{"amplitudes": {"valve": 5.0}}',2,'finished',NULL,1,2);
CREATE TABLE models (
	id INTEGER NOT NULL,
	loop VARCHAR NOT NULL,
	created DOUBLE NOT NULL,
	summary JSON NOT NULL,
	document TEXT NOT NULL,
	PRIMARY KEY (id)
);
INSERT INTO "models" VALUES(1,'tank',1.79783427326202726367e+09,'{"method": "mod"}','{"format": "modmpc-model", "version": 1, "method": "mod", "outputs": ["level"], "inputs": ["valve"], "disturbances": [], "sample_time": 2.0, "summary": {}, "centre": [2.0, 50.0], "spread": [0.5, 20.0], "regressors": [["level", 1], ["valve", 2]], "intercept": [0.1], "slopes": [[0.8, 0.006]], "surfaces": [{"regressors": [["valve", 2]], "basis": [[1.0]], "low": [-2.0], "high": [2.0], "metric": [1.0], "spacing": 1.0, "anchors": [[-1.0], [1.0]], "forms": [[[0.1, 0.1], [0.1, 0.0]], [[0.0, 0.0], [0.0, 0.05]]]}]}');
CREATE TABLE samples (
	loop VARCHAR NOT NULL,
	number BIGINT NOT NULL,
	time DOUBLE NOT NULL,
	mode VARCHAR NOT NULL,
	gap BOOLEAN NOT NULL,
	"values" JSON NOT NULL,
	details JSON NOT NULL,
	PRIMARY KEY (loop, number)
);
INSERT INTO "samples" VALUES('tank',1,1700000000.0,'monitor',1,'{"level": 2.0, "valve": 50.0}','{"setpoint": {}, "readback": {"valve": 50.0}, "written": {}}');
INSERT INTO "samples" VALUES('tank',2,1700000002.0,'auto',0,'{"level": null, "valve": 51.5}','{"setpoint": {"level": 2.0}, "readback": {"valve": 50.0}, "written": {"valve": 51.5}}');
CREATE TABLE schedule (
	id INTEGER NOT NULL,
	loop VARCHAR NOT NULL,
	time DOUBLE NOT NULL,
	variable VARCHAR NOT NULL,
	value DOUBLE NOT NULL,
	state VARCHAR NOT NULL,
	PRIMARY KEY (id)
);
INSERT INTO "schedule" VALUES(1,'tank',2000000000.0,'level',2.5,'pending');
CREATE INDEX samples_by_time ON samples (loop, time);
CREATE INDEX events_by_loop ON events (loop, id);
CREATE INDEX changes_by_loop ON changes (loop, id);
COMMIT;
